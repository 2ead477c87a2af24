//! Finds what keeps GitLab from delivering to a URL that it would store. The functions here do no I/O.
//!
//! GitLab checks a URL with a lenient parser when it saves a hook, and reads it with Ruby's strict `URI.parse` for each
//! delivery. That parser wants ASCII throughout, and RFC 3986 everywhere but in the query.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::url_matching::{placeholder_ranges, placeholders};
use crate::credentials;

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

/// This pattern splits any text into the parts of a URL. It passes over an IPv6 address, which the `url` crate checks.
static PARTS: LazyLock<Regex> = LazyLock::new(|| {
    let authority = r"(?:(?<login>[^/?#]*)@)?(?:\[[^/?#\]]*\])?(?<host>[^/?#]*)";
    regex(&format!(r"(?s)^(?<scheme>[^/?#]*//)?{authority}(?<path>[^?#]*)(?:\?(?<query>[^#]*))?(?:#(?<fragment>.*))?$"))
});
static INVALID_IN_AUTHORITY: LazyLock<Regex> = LazyLock::new(|| invalid_unless(""));
static INVALID_IN_PATH: LazyLock<Regex> = LazyLock::new(|| invalid_unless("@/?"));
/// Ruby percent-encodes the ASCII in a query by itself. It refuses a `%` only before two characters of which neither is
/// a hexadecimal digit.
static INVALID_IN_QUERY: LazyLock<Regex> = LazyLock::new(|| regex("[[:^ascii:]]|%[[:^xdigit:]]{2}"));

/// Returns a pattern that finds a broken percent-escape, or a character that RFC 3986 does not allow in a password and
/// that is not among `also_allowed`.
fn invalid_unless(also_allowed: &str) -> Regex {
    regex(&format!("%[[:xdigit:]]?(?:[[:^xdigit:]]|$)|[^-[:alnum:]._~!$&'()*+,;=:%{also_allowed}]"))
}

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
enum Part {
    #[strum(to_string = "user name or password")]
    Login,
    Host,
    Path,
    Query,
    Fragment,
}

/// A `UrlError` says why GitLab cannot deliver to a URL. It holds no secret, not even the character at fault.
#[derive(Debug, PartialEq)]
pub struct UrlError<'a> {
    /// This is the URL variable whose value is at fault, or `None` if the URL's own text is.
    pub variable: Option<&'a str>,
    /// The text is to follow the name of the field or variable in a message.
    pub text: String,
}

/// Returns why GitLab cannot deliver to the URL `template`, once its placeholders are filled in. A variable that
/// `value_of` does not know is taken to be harmless, so the rest of the URL is checked all the same.
pub fn delivery_error<'a>(template: &'a str, value_of: impl Fn(&str) -> Option<&'a str>) -> Option<UrlError<'a>> {
    // A `/`, `?` or `#` in a password ends the host early, and what is left may well parse as another URL.
    let cuts_login_short = |name: &&str| value_of(name).is_some_and(|value| value.contains(['/', '?', '#']));
    if let Some(name) = placeholders(login_of(template)).find(cuts_login_short) {
        return Some(error_in_variable(name, Part::Login));
    }
    let url = FilledUrl::new(template, value_of);
    if let Some(position) = outer_whitespace(&url.text) {
        let text = "starts or ends the URL with whitespace, which GitLab refuses; remove it, or percent-encode it";
        return Some(UrlError { variable: url.variable_at(position), text: text.into() });
    }
    let (part, position) = first_invalid(&url.text)?;
    if let Some(name) = url.variable_at(position) {
        return Some(error_in_variable(name, part));
    }
    let is_secret = credentials::find(&url.text).iter().any(|credential| credential.range.contains(&position));
    let what = match url.text[position..].chars().next() {
        _ if is_secret || part == Part::Login => "a character".into(),
        Some(' ') => "a space".into(),
        Some('{') => "a { that starts no valid placeholder".into(),
        Some('%') => "a % that starts no escape".into(),
        Some(character) if character.is_ascii_graphic() => format!("the character {character}"),
        Some(character) if character.is_ascii() => "a control character".into(),
        _ => "a character outside ASCII".into(),
    };
    Some(UrlError { variable: None, text: format!("has {what} in its {part}, {}", consequence_and_cure(part)) })
}

fn error_in_variable(name: &str, part: Part) -> UrlError<'_> {
    let text = format!("puts a character that is not allowed into the URL's {part}, {}", consequence_and_cure(part));
    UrlError { variable: Some(name), text }
}

fn consequence_and_cure(part: Part) -> &'static str {
    match part {
        Part::Host => {
            "so GitLab could never deliver to it; write the host in ASCII, or as Punycode (xn--), since only the rest \
             of a URL can be percent-encoded"
        }
        _ => "so GitLab could never deliver to it; percent-encode the character, as %20 stands for a space",
    }
}

/// Returns the user name and password of a URL that starts with its scheme, or else an empty text.
fn login_of(url: &str) -> &str {
    match PARTS.captures(url) {
        Some(parts) if parts.name("scheme").is_some() => parts.name("login").map_or("", |login| login.as_str()),
        _ => "",
    }
}

/// Returns the position of whitespace at either end of `url`. GitLab answers 500 to a hook whose variables put it
/// there.
fn outer_whitespace(url: &str) -> Option<usize> {
    let is_trimmed_by_ruby = |character| matches!(character, '\0' | '\t'..='\r' | ' ');
    if url.starts_with(is_trimmed_by_ruby) {
        return Some(0);
    }
    url.strip_suffix(is_trimmed_by_ruby).map(str::len)
}

/// Returns the part and the position of the first character that Ruby's parser refuses.
fn first_invalid(url: &str) -> Option<(Part, usize)> {
    let parts = PARTS.captures(url)?;
    let rules = [
        (Part::Login, "login", &INVALID_IN_AUTHORITY),
        (Part::Host, "host", &INVALID_IN_AUTHORITY),
        (Part::Path, "path", &INVALID_IN_PATH),
        (Part::Query, "query", &INVALID_IN_QUERY),
        (Part::Fragment, "fragment", &INVALID_IN_PATH),
    ];
    rules.into_iter().find_map(|(part, group, invalid)| {
        let text = parts.name(group)?;
        Some((part, text.start() + invalid.find(text.as_str())?.start()))
    })
}

/// A `FilledUrl` is a URL with its placeholders filled in, which remembers where each variable's value went.
struct FilledUrl<'a> {
    text: String,
    variables: Vec<(&'a str, Range<usize>)>,
}

impl<'a> FilledUrl<'a> {
    fn new(template: &'a str, value_of: impl Fn(&str) -> Option<&'a str>) -> Self {
        let mut text = String::new();
        let mut variables = Vec::new();
        let mut copied_up_to = 0;
        for (name, placeholder) in placeholder_ranges(template) {
            text += &template[copied_up_to..placeholder.start];
            copied_up_to = placeholder.end;
            // Digits are valid in every part of a URL. An unknown value before a `&` has most likely begun the query.
            let stand_in = if template[copied_up_to..].starts_with('&') { "?00" } else { "00" };
            let start = text.len();
            text += value_of(name).unwrap_or(stand_in);
            variables.push((name, start..text.len()));
        }
        text += &template[copied_up_to..];
        Self { text, variables }
    }

    fn variable_at(&self, position: usize) -> Option<&'a str> {
        self.variables.iter().find(|(_, range)| range.contains(&position)).map(|(name, _)| *name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected characters are those that `URI.parse` refuses in version 1.1.1 of Ruby's `uri`.
    #[test]
    fn each_part_refuses_the_characters_that_ruby_refuses() {
        for (url, expected) in [
            ("https://me:a_z@ci.test/", r#" "%<>@[\]^`{|}"#),
            ("https://a_z.test/", r#" "%<>[\]^`{|}"#),
            ("https://ci.test/a_z", r#" "%<>[\]^`{|}"#),
            ("https://ci.test/?a_z", ""),
            ("https://ci.test/#a_z", r##" "#%<>[\]^`{|}"##),
        ] {
            let is_refused = |character: &char| first_invalid(&url.replace('_', &character.to_string())).is_some();
            assert_eq!(String::from_iter((' '..='~').filter(is_refused)), expected, "{url}");
            assert!(is_refused(&'é'), "{url}");
        }
        for rest in ["?a=100%", "?a=%z1", "?a=%1z", "?a=%&b", "/%2f%2F", "?a={b}[c] d"] {
            assert!(first_invalid(&format!("https://[::1]:80{rest}")).is_none(), "{rest}");
        }
        for rest in ["?a=%zz", "?a=%&x", "/%", "/%1", "/%1z", "/a\tb"] {
            assert!(first_invalid(&format!("https://[::1]:80{rest}")).is_some(), "{rest}");
        }
    }

    #[test]
    fn the_variable_or_the_url_is_blamed() {
        let blamed = |template, value: Option<&'static str>| {
            delivery_error(template, |_| value).map(|error| error.variable.unwrap_or("url"))
        };
        for (template, value, expected) in [
            ("https://ci.test/{k}", Some("a b"), Some("k")),
            ("https://ci.test/?a={k}", Some("a b"), None),
            ("https://ci.test/?a={k}", Some("b\t"), Some("k")),
            ("https://ci.test/?a={k}&b", Some("b "), None),
            ("{k}/hook", Some(" https://ci.test"), Some("k")),
            ("{k}@b", Some("https://ci.test/a"), None),
            ("https://me:{k}@ci.test/", Some("1/a"), Some("k")),
            ("https://me:{k}@ci.test/", Some("a%2Fb"), None),
            ("https://ci.test/{k}/a b", Some("c"), Some("url")),
            ("https://ci.test/{k}/a b", None, Some("url")),
            ("{k}/a b", None, Some("url")),
            ("{k}&a=b c", None, None),
            ("{k}://{k}:{k}/%{k}", None, None),
        ] {
            assert_eq!(blamed(template, value), expected, "{template} {value:?}");
        }
    }

    #[test]
    fn a_character_of_a_credential_is_not_shown() {
        let text = |url| delivery_error(url, |_| None).unwrap().text;
        assert!(text("https://ci.test/a|b").contains('|'));
        assert!(!text("https://ci.test/token/a|b").contains('|'));
    }
}
