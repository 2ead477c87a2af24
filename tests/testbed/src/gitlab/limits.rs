//! Rate limits: the general throttle, and those of single endpoints.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::{Parent, Reply, State, message};

pub struct Window {
    ends: Timestamp,
    used: u32,
}

fn count<'a>(state: &'a mut State, name: &'static str, parent: Option<Parent>, period: Duration) -> &'a Window {
    let now = crate::clock::now();
    let window = state.windows.entry((name, parent)).or_insert(Window { ends: now, used: 0 });
    if window.ends <= now {
        let ends = Timestamp::from_second((now + period).as_second()).expect("a time near now");
        *window = Window { ends, used: 0 };
    }
    window.used += 1;
    window
}

/// Counts a request against the general throttle; gives the headers that report it.
pub fn throttle(state: &mut State) -> Result<Vec<(&'static str, String)>, Reply> {
    const NAME: &str = "throttle_authenticated_api";
    let Some((limit, period)) = state.settings.throttle else {
        return Ok(Vec::new());
    };
    let reports_always = state.settings.version >= (18, 6);
    let window = count(state, NAME, None, period);
    // Only this header is scaled. The others count over the whole period.
    let limit_per_minute = (u128::from(limit) * 60_000).div_ceil(period.as_millis().max(1));
    let headers = vec![
        ("RateLimit-Name", NAME.to_owned()),
        ("RateLimit-Limit", limit_per_minute.to_string()),
        ("RateLimit-Observed", window.used.to_string()),
        ("RateLimit-Remaining", limit.saturating_sub(window.used).to_string()),
        ("RateLimit-Reset", window.ends.as_second().to_string()),
    ];
    if window.used <= limit {
        return Ok(if reports_always { headers } else { Vec::new() });
    }
    let mut refusal = Reply::text(429, "Retry later\n");
    refusal.headers = headers;
    Err(refusal
        .header("Retry-After", window.ends.as_second() - crate::clock::now().as_second())
        .header("RateLimit-ResetTime", window.ends.strftime("%a, %d %b %Y %H:%M:%S GMT")))
}

/// Counts a request against one endpoint's limit for one project or group.
pub fn per_minute(state: &mut State, name: &'static str, parent: Parent, limit: u32) -> Result<(), Reply> {
    require_within(count(state, name, Some(parent), Duration::from_secs(60)), name, limit, 60)
}

/// The same for an endpoint that counts by user. Every token is taken to be one user's.
pub fn per_user(state: &mut State, name: &'static str, limit: u32, minutes: u64) -> Result<(), Reply> {
    require_within(count(state, name, None, Duration::from_mins(minutes)), name, limit, 60 * minutes)
}

fn require_within(window: &Window, name: &str, limit: u32, seconds: u64) -> Result<(), Reply> {
    if window.used <= limit {
        return Ok(());
    }
    let text = "This endpoint has been requested too many times. Try again later.";
    Err(message(429, json!({"error": text})).header("RateLimit-Name", name).header("Retry-After", seconds))
}
