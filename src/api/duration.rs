//! This file defines the type of duration fields such as `spec.interval`, which are written like Kubernetes's
//! `metav1.Duration`.

use std::borrow::Cow;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::cel_rules::rules;

/// A `Period` is a duration in Go's syntax, such as `1h30m`. It keeps the text that it was parsed from, and serializes
/// as that same text.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    text: Cow<'static, str>,
    duration: Duration,
}

impl Period {
    pub(super) const fn ten_minutes() -> Self {
        Self { text: Cow::Borrowed("10m"), duration: Duration::from_secs(600) }
    }

    pub(super) const fn one_hour() -> Self {
        Self { text: Cow::Borrowed("1h"), duration: Duration::from_secs(3600) }
    }

    pub fn get(&self) -> Duration {
        self.duration
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.parse::<kube::core::Duration>().map_err(|_| INVALID_PERIOD)?;
        if parsed.is_negative() {
            return Err(INVALID_PERIOD.into());
        }
        let duration = Duration::from(parsed);
        let allowed = Duration::from_secs(1)..=Duration::from_hours(8760);
        if !allowed.contains(&duration) {
            return Err(INVALID_PERIOD.into());
        }
        Ok(Self { text: text.to_owned().into(), duration })
    }
}

/// Parses a flag whose value is a [`Period`] or zero.
pub fn period_or_zero(text: &str) -> Result<Duration, &'static str> {
    if text.parse::<kube::core::Duration>().is_ok_and(|parsed| Duration::from(parsed).is_zero()) {
        return Ok(Duration::ZERO);
    }
    let period = text.parse::<Period>();
    period.map(|period| period.get()).map_err(|_| "must be 0s, or a duration from 1s to 8760h, such as 30s or 5m")
}

const INVALID_PERIOD: &str = "must be a duration from 1s to 8760h, such as 30s, 10m or 1h30m";

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.text.into_owned()
    }
}

impl JsonSchema for Period {
    fn schema_name() -> Cow<'static, str> {
        "Period".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": rules(&[(
                "self.matches('^([0-9]{1,5}([.][0-9]+)?(ms|s|m|h)){1,4}$') \
                 && duration(self) >= duration('1s') && duration(self) <= duration('8760h')",
                INVALID_PERIOD,
            )]),
        })
    }
}
