//! This file defines the type of a Set's `spec.maxRemovals`. In the CRD that is an int-or-string field, as a
//! Deployment's `maxUnavailable` is.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::cel_rules::rules;

const INVALID: &str = "must be a whole number from 0, without quotes, or a percentage from 0% to 100%, such as 25%";

/// `MaxRemovals` limits how many of a Set's children may go without a person's approval.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum MaxRemovals {
    Count(usize),
    Percent(usize),
}

impl MaxRemovals {
    /// Returns how many children may go from a Set that has `children`. A percentage is rounded down, so that the share
    /// which goes never exceeds it.
    pub fn allowed(self, children: usize) -> usize {
        match self {
            Self::Count(count) => count,
            Self::Percent(percent) => children.saturating_mul(percent) / 100,
        }
    }
}

impl fmt::Display for MaxRemovals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => count.fmt(f),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl TryFrom<Value> for MaxRemovals {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let Value::String(text) = &value else {
            return usize::deserialize(value).map(Self::Count).map_err(|_| INVALID);
        };
        match text.strip_suffix('%').map(str::parse) {
            Some(Ok(percent @ 0..=100)) => Ok(Self::Percent(percent)),
            _ => Err(INVALID),
        }
    }
}

impl From<MaxRemovals> for Value {
    fn from(limit: MaxRemovals) -> Self {
        match limit {
            MaxRemovals::Count(count) => count.into(),
            MaxRemovals::Percent(_) => limit.to_string().into(),
        }
    }
}

impl JsonSchema for MaxRemovals {
    fn schema_name() -> Cow<'static, str> {
        "MaxRemovals".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // The rule uses `string(self) != self` to test for an integer, because the CEL library of glhook's command line
        // does not support `type(self) == int`.
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "x-kubernetes-validations": rules(&[(
                "string(self) != self ? self >= 0 : self.matches('^(100|[1-9]?[0-9])%$')",
                INVALID,
            )]),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_limit_is_a_count_or_a_percentage_that_is_rounded_down() {
        for (written, children, allowed) in [
            (json!(0), 10, Some(0)),
            (json!(10), 3, Some(10)),
            (json!("25%"), 8, Some(2)),
            (json!("25%"), 11, Some(2)),
            (json!("25%"), 3, Some(0)),
            (json!("100%"), 7, Some(7)),
            (json!(-1), 7, None),
            (json!(1.5), 7, None),
            (json!("10"), 7, None),
            (json!("101%"), 7, None),
            (json!("%"), 7, None),
        ] {
            let limit = from_value::<MaxRemovals>(written.clone()).ok();
            assert_eq!(limit.map(|limit| limit.allowed(children)), allowed, "{written}");
            assert!(limit.is_none_or(|limit| json!(limit) == written), "{written}");
        }
    }
}
