//! The value of `--since`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

use crate::api::Period;

/// A duration in Go's syntax, or with days or weeks.
#[derive(Clone)]
pub struct Since {
    text: String,
    pub duration: Duration,
}

impl FromStr for Since {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_days = || {
            let signed = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
            Duration::try_from(signed)
                .ok()
                .filter(|duration| !duration.is_zero() && *duration <= Duration::from_hours(8760))
        };
        let duration = text.parse().ok().map(|period: Period| period.get()).or_else(with_days);
        Ok(Self {
            text: text.into(),
            duration: duration.ok_or("must be a duration of up to a year, such as 30m, 2h or 1d")?,
        })
    }
}

impl fmt::Display for Since {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
