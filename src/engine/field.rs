//! Names the fields of a hook that a plan can change, as they appear in plans, Events and messages.

use std::fmt;

use serde::{Serialize, Serializer};

use super::hidden_field::HiddenField;

/// A `Field` is a part of a hook that can differ from the spec. Text and JSON output show it as its path in the spec,
/// and users' programs rely on those names.
#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Url,
    Name,
    Description,
    EnableSslVerification,
    BranchFilterStrategy,
    BranchFilterPattern,
    Template,
    /// An event that triggers the hook is identified by its name in the spec.
    Event(&'static str),
    /// A hidden field holds a value that GitLab never shows: a token, a header or a URL variable.
    Hidden(HiddenField),
    /// This variant stands for all of a hook's tokens, headers and URL variables together, when they are sent to GitLab
    /// again without being known to differ.
    HiddenValues,
    /// The mark is the line in the hook's description that says who owns the hook.
    Mark,
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url => f.write_str("url"),
            Self::Name => f.write_str("name"),
            Self::Description => f.write_str("description"),
            Self::EnableSslVerification => f.write_str("enableSslVerification"),
            Self::BranchFilterStrategy => f.write_str("branchFilter.strategy"),
            Self::BranchFilterPattern => f.write_str("branchFilter.pattern"),
            Self::Template => f.write_str("customWebhookTemplate"),
            Self::Event(event) => write!(f, "events[{event}]"),
            Self::Hidden(field) => field.fmt(f),
            Self::HiddenValues => f.write_str("hidden values"),
            Self::Mark => f.write_str("mark"),
        }
    }
}

impl Serialize for Field {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Field {
    /// Lists the names of `fields` for a message, with commas between them.
    pub fn join<'a>(fields: impl IntoIterator<Item = &'a Self>) -> String {
        Vec::from_iter(fields.into_iter().map(Self::to_string)).join(", ")
    }
}
