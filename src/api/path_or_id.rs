//! This file defines how a spec names a GitLab project, group or user: by its full path or by its numeric ID. In the
//! CRD that is an int-or-string field.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::cel_rules::rules;

/// A `PathOrId` names a project or group exactly as the spec wrote it. `Text` holds a full path, or a numeric ID that
/// was written in quotes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged)]
pub enum PathOrId {
    Id(u64),
    Text(String),
}

impl PathOrId {
    /// Returns the path `/`, which stands for a whole GitLab instance. No project or group can have that path, and
    /// unlike an ID it means the same on every GitLab.
    pub fn instance() -> Self {
        Self::Text("/".into())
    }
}

impl fmt::Display for PathOrId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for PathOrId {
    fn schema_name() -> Cow<'static, str> {
        "PathOrId".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // These CEL rules use `string(self) != self` to test for an integer, because the CEL library of glhook's
        // command line does not support `type(self) == int`.
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 1024,
            "minimum": 1,
            "x-kubernetes-validations": rules(&[
                (
                    r"string(self) != self || self.matches(r'^[[:word:]][[:word:].-]*(/[[:word:].][[:word:].-]*)*$')",
                    "must be a full path such as acme/shop, or a numeric ID; not a URL, and not percent-encoded",
                ),
                (r"string(self) != self || !self.matches(r'/[.]+(/|$)')", "must not have . or .. as a path segment"),
            ]),
        })
    }
}
