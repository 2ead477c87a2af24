//! A reference to a project or group.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::cel_rules::rules;

/// A project or group, as written: a full path, or a numeric ID with or without quotes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged)]
pub enum Reference {
    Id(u64),
    Text(String),
}

impl Reference {
    /// The whole GitLab. No project or group can have this path, and it means the same on any GitLab.
    pub fn instance() -> Self {
        Self::Text("/".into())
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for Reference {
    fn schema_name() -> Cow<'static, str> {
        "Reference".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // `string(self) != self` stands for `type(self) == int`, which the command line's CEL lacks.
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
