//! This file has the schema of one entry in a grant's `destinations`.

use serde_json::{Value, json};

use super::cel_rules::rules;

/// This text follows a malformed destination, or the name of its field, in an error message.
pub const DESTINATION_FORM: &str = "must be http:// or https://, a host and an optional port, with no path, as in \
                                    https://*.example.com:8443; * stands for whole labels of a name, but not its last";

/// Returns the schema of a destination.
///
/// The API server multiplies the estimated cost of a CEL rule by the greatest number of grants and of destinations,
/// which leaves no room for a long regular expression. So `pattern` decides what is valid, and the rules only explain
/// the likely mistakes.
pub(super) fn destination_schema() -> Value {
    let name = r"((\*|[-_A-Za-z0-9]+)\.)*[-_A-Za-z][-_A-Za-z0-9]*\.?";
    let octet = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
    let ipv6 = r"\[[0-9A-Fa-f:.]+\]";
    let port = "6553[0-5]|655[0-2][0-9]|65[0-4][0-9]{2}|6[0-4][0-9]{3}|[1-5][0-9]{4}|[1-9][0-9]{0,3}";
    json!({
        "type": "string",
        "maxLength": 200,
        "pattern": format!(r"^https?://(\*|{name}|({octet}\.){{3}}{octet}|{ipv6})(:({port}))?$"),
        "x-kubernetes-validations": rules(&[
            ("self.startsWith('http://') || self.startsWith('https://')", "must start with http:// or https://"),
            ("self.lastIndexOf('/') < 8", "must end after the host or port, with no path or slash"),
            ("!self.matches('[^./][*]')", "* stands for whole labels, so it must follow // or a dot"),
            ("!self.matches('[*][^.:]')", "* stands for whole labels, so a dot must follow it"),
            ("!self.endsWith('.*')", "must not end with *, since anybody can make a name that starts with given labels"),
        ]),
    })
}
