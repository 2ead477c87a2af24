//! Rate limits: the general throttle, and those of single endpoints. All count for each user.
//!
//! A period begins with its first request, and not at a round time as in GitLab, so that no test depends on the clock.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::{Caller, Parent, Reply, Request, State, message};

const MINUTE: Duration = Duration::from_mins(1);

/// How many requests a user may make to each limited endpoint in a minute. Zero is no limit.
#[derive(Clone, Copy, Debug)]
pub struct ApiLimits {
    /// `GET /projects/:id`
    pub project: u32,
    /// `GET /groups/:id`
    pub group: u32,
    /// `GET /projects`, which counts over ten minutes
    pub projects: u32,
    /// `GET /groups/:id/projects`
    pub group_projects: u32,
    /// `GET /users/:id/projects`
    pub user_projects: u32,
}

impl Default for ApiLimits {
    fn default() -> Self {
        Self { project: 400, group: 400, projects: 2000, group_projects: 600, user_projects: 300 }
    }
}

#[derive(Clone, Copy)]
pub enum Limit {
    Project,
    Group,
    Projects,
    GroupProjects,
    UserProjects,
    HookCreations(Parent),
    Tests(Parent),
    Resends(Parent),
}

#[derive(PartialEq, Eq, Hash)]
pub struct Counter {
    name: &'static str,
    user: Option<u64>,
    parent: Option<Parent>,
    period: Duration,
}

#[derive(Clone, Copy)]
pub struct Window {
    ends: Timestamp,
    used: u32,
}

fn count(state: &mut State, counter: Counter) -> Window {
    let (now, period) = (crate::clock::now(), counter.period);
    let window = state.windows.entry(counter).or_insert(Window { ends: now, used: 0 });
    if window.ends <= now {
        let ends = Timestamp::from_second((now + period).as_second()).expect("a time near now");
        *window = Window { ends, used: 0 };
    }
    window.used += 1;
    *window
}

/// Counts a request with a valid token against the general throttle, and returns the headers that report it.
pub fn throttle(state: &mut State, request: &Request) -> Result<Vec<(&'static str, String)>, Reply> {
    const NAME: &str = "throttle_authenticated_api";
    let Some((limit, period)) = state.settings.throttle else { return Ok(Vec::new()) };
    let Ok(caller) = Caller::of(state, request) else { return Ok(Vec::new()) };
    let window = count(state, Counter { name: NAME, user: caller.token.user, parent: None, period });
    // Only this header is scaled. The others count over the whole period.
    let limit_per_minute = (u128::from(limit) * MINUTE.as_millis()).div_ceil(period.as_millis().max(1));
    let headers = vec![
        ("RateLimit-Name", NAME.to_owned()),
        ("RateLimit-Limit", limit_per_minute.to_string()),
        ("RateLimit-Observed", window.used.to_string()),
        ("RateLimit-Remaining", limit.saturating_sub(window.used).to_string()),
        ("RateLimit-Reset", window.ends.as_second().to_string()),
    ];
    if window.used <= limit {
        return Ok(if state.settings.version >= (18, 6) { headers } else { Vec::new() });
    }
    let mut refusal = Reply::text(429, "Retry later\n");
    refusal.headers = headers;
    Err(refusal
        .header("Retry-After", window.ends.as_second() - crate::clock::now().as_second())
        .header("RateLimit-ResetTime", window.ends.strftime("%a, %d %b %Y %H:%M:%S GMT")))
}

/// Counts a request against one endpoint's limit.
pub(super) fn require_within(state: &mut State, caller: &Caller, limit: Limit) -> Result<(), Reply> {
    let limits = state.settings.api_limits;
    let creations = state.settings.creations_per_minute.unwrap_or_default();
    let (name, allowed, parent) = match limit {
        Limit::Project => ("project_api", limits.project, None),
        Limit::Group => ("group_api", limits.group, None),
        Limit::Projects => ("projects_api", limits.projects, None),
        Limit::GroupProjects => ("group_projects_api", limits.group_projects, None),
        Limit::UserProjects => ("user_projects_api", limits.user_projects, None),
        Limit::HookCreations(parent) => ("web_hook_create", creations, Some(parent)),
        Limit::Tests(parent) => ("web_hook_test", 5, Some(parent)),
        Limit::Resends(parent) => ("web_hook_event_resend", 5, Some(parent)),
    };
    let period = if let Limit::Projects = limit { 10 * MINUTE } else { MINUTE };
    if allowed == 0 || count(state, Counter { name, user: caller.token.user, parent, period }).used <= allowed {
        return Ok(());
    }
    let text = "This endpoint has been requested too many times. Try again later.";
    let refusal = message(429, json!({"error": text})).header("Retry-After", period.as_secs());
    Err(if state.settings.version >= (19, 0) { refusal.header("RateLimit-Name", name) } else { refusal })
}
