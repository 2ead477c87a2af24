//! Everything but the operator: the API server, two GitLabs, and what the checks must know besides.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;
use testbed::api_server::{ApiServer, Object};
use testbed::gitlab::{GitLab, Hook, Reply};
use tokio::time::Instant;

use super::faults::Faults;
use super::history::{CheckResult, History};

pub const OWNER: &str = "sim";
pub const OPERATOR_NAMESPACE: &str = "ops";
pub const NAMESPACES: [&str; 2] = ["a", "b"];
/// The first two are names of one GitLab.
pub const ADDRESSES: [&str; 3] = ["https://one.test", "https://uno.test", "https://two.test"];
/// The header that the gateway before each GitLab wants.
pub const GATEWAY_HEADER: (&str, &str) = ("Authorization", "s3cr3t-gate");
pub const PROJECTS: [&str; 5] = ["acme/p0", "acme/p1", "acme/p2", "acme/team/t0", "acme/team/t1"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    ClusterWide,
    /// With Roles in each namespace, which go when that does.
    Namespaced,
    Sharded,
}

/// What the objects and hooks do not show.
#[derive(Default)]
pub struct Bookkeeping {
    /// The API server's version when the storm began.
    pub round_start_version: u64,
    /// When it was, and whom it concerned.
    pub last_write: Option<(Instant, String)>,
    /// Objects whose hooks somebody else changed in this storm, or a late write did.
    pub drifted: BTreeSet<String>,
    /// Objects that may have left a hook: the operator said so, or a restore lost them.
    pub may_leave_hooks: BTreeSet<String>,
    /// Whether this storm had anything that can change which projects a Set matches.
    pub sets_may_change: bool,
    pub deleted_cluster_connection: Option<Object>,
    /// The first address answers 502, through the calm too.
    pub first_address_is_down: bool,
    /// Those that were `drifted` while that has lasted. No check can have found out.
    pub drifted_while_unreachable: BTreeSet<String>,
    pub down_until: BTreeMap<usize, Instant>,
    /// Requests whose target has this in it get this reply.
    pub injected_reply: Option<(String, Reply)>,
    /// Only a drill does that.
    pub has_refused_tokens: bool,
    /// How often a GitLab was asked about a project or group.
    pub scoped_calls: usize,
}

pub struct TestEnv {
    pub layout: Layout,
    /// No routine check ever comes, so none can cover for a lost trigger. Nobody changes anything in GitLab then.
    pub without_routine_checks: bool,
    pub api: Mutex<ApiServer>,
    pub gitlabs: [GitLab; 2],
    pub receivers_fail: Arc<Mutex<bool>>,
    pub faults: Mutex<Faults>,
    pub bookkeeping: Mutex<Bookkeeping>,
    pub history: Mutex<History>,
}

pub fn instance_at(address: &str) -> usize {
    usize::from(address.starts_with(ADDRESSES[2]))
}

/// The `namespace/name` in this installation's mark.
pub fn object_of(hook: &Hook) -> Option<&str> {
    let mark = hook.text("description").lines().last()?.strip_prefix("glhook:v1 owner=sim object=")?;
    mark.split(' ').next()
}

impl TestEnv {
    pub fn new(layout: Layout, without_routine_checks: bool) -> Self {
        let receivers_fail = Arc::new(Mutex::new(false));
        let gitlab = |address, paths: &[&str]| {
            let fail = receivers_fail.clone();
            let gitlab = GitLab::in_process(address, move |_| if *fail.lock() { 500 } else { 200 });
            gitlab.state().settings.gateway.requires_length = true;
            gitlab.state().settings.gateway.requires_header = Some((GATEWAY_HEADER.0, GATEWAY_HEADER.1.into()));
            for path in paths {
                gitlab.state().add_project(path);
                gitlab.add_hook(path, json!({"url": "https://foreign.test/", "token": "theirs"}));
                gitlab.add_hook(
                    path,
                    json!({"url": "https://foreign.test/", "description": "glhook:v1 owner=other object=a/h1"}),
                );
            }
            gitlab
        };
        // The order gives the IDs: those of acme and acme/p0 on the first are those of hr and hr/payroll on the second.
        let second = ["hr/payroll", PROJECTS[2], PROJECTS[0], PROJECTS[3], PROJECTS[4], PROJECTS[1]];
        Self {
            layout,
            without_routine_checks,
            api: Mutex::default(),
            gitlabs: [gitlab(ADDRESSES[0], &PROJECTS), gitlab(ADDRESSES[2], &second)],
            receivers_fail,
            faults: Mutex::default(),
            bookkeeping: Mutex::default(),
            history: Mutex::new(History::new()),
        }
    }

    pub fn record(&self, subject: impl Display, text: impl Display) {
        self.history.lock().record(subject, text);
    }

    pub fn record_result(&self, result: CheckResult) {
        self.history.lock().record_result(result);
    }

    pub fn has_failed(&self) -> bool {
        self.history.lock().violation.is_some()
    }

    /// Each hook with this installation's mark, and the number of its GitLab.
    pub fn marked_hooks(&self) -> Vec<(usize, Hook)> {
        let marked_on = |instance: usize| {
            let state = self.gitlabs[instance].state();
            Vec::from_iter(
                state.all_hooks().filter(|hook| object_of(hook).is_some()).map(|hook| (instance, hook.clone())),
            )
        };
        [marked_on(0), marked_on(1)].concat()
    }

    /// A maintainer's call on a hook.
    pub fn by_hand(&self, instance: usize, hook: &Hook, method: &str, rest: &str, body: serde_json::Value) {
        let path = self.gitlabs[instance].state().path_of(hook.parent);
        self.gitlabs[instance].by_hand(method, &path, &format!("{}{rest}", hook.id), body);
    }
}
