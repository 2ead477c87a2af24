//! Parses the value of `--since`, which says how far back `events` and `resend` read a hook's delivery log.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

use crate::api::Period;

const ONE_YEAR: Duration = Duration::from_hours(8760);

/// A `Since` is a duration in Go's syntax, such as `2h`, or one with days or weeks, such as `1d`. It is displayed as
/// the user typed it.
#[derive(Clone)]
pub struct Since {
    text: String,
    pub duration: Duration,
}

impl FromStr for Since {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let duration = match text.parse::<Period>() {
            Ok(period) => period.get(),
            Err(_) => parse_with_days(text).ok_or("must be a duration of up to a year, such as 30m, 2h or 1d")?,
        };
        Ok(Self { text: text.into(), duration })
    }
}

/// Parses a duration that may have days and weeks, which Go's syntax lacks. It must be positive and at most a year.
fn parse_with_days(text: &str) -> Option<Duration> {
    let span: Span = text.parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    let duration = Duration::try_from(signed).ok()?;
    (!duration.is_zero() && duration <= ONE_YEAR).then_some(duration)
}

impl fmt::Display for Since {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
