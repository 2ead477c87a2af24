//! The test environment is everything around the operator: the API server, two GitLabs, the fault injector, and the
//! bookkeeping that the invariants need.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use testbed::api_server::{ApiServer, Object};
use testbed::gitlab::{GitLab, Hook, Reply};
use tokio::time::Instant;

use super::faults::Faults;
use super::history::{CheckResult, History};

/// The operator keeps a replaced hook for this long. GitLab's queue of deliveries is always less far behind.
pub const DRAIN_PERIOD: Duration = Duration::from_secs(20);
pub const OWNER: &str = "sim";
pub const OPERATOR_NAMESPACE: &str = "ops";
pub const NAMESPACES: [&str; 2] = ["a", "b"];
/// The first two addresses are host names of one GitLab, and the third address is the other GitLab.
pub const ADDRESSES: [&str; 3] = ["https://one.test", "https://uno.test", "https://two.test"];
/// The gateway in front of each GitLab rejects requests that lack this header.
pub const GATEWAY_HEADER: (&str, &str) = ("Authorization", "s3cr3t-gate");
pub const PROJECTS: [&str; 5] = ["acme/p0", "acme/p1", "acme/p2", "acme/team/t0", "acme/team/t1"];

/// A `Layout` is the way in which the operator is deployed for a seed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    ClusterWide,
    /// The operator has a Role in each namespace, and loses its access when the namespace is deleted.
    Namespaced,
    Sharded,
}

/// `Bookkeeping` holds the facts about a run that cannot be read from the objects or the hooks.
#[derive(Default)]
pub struct Bookkeeping {
    /// The API server had this resource version when the current round began.
    pub round_start_version: u64,
    /// The operator last wrote to a server at this time, for the object with this `namespace/name`.
    pub last_write: Option<(Instant, String)>,
    /// The hooks of these objects were changed in this round by somebody else, or by a write that committed late.
    pub drifted: BTreeSet<String>,
    /// These objects may have left a hook behind, because the operator warned of that or a restore lost them.
    pub may_leave_hooks: BTreeSet<String>,
    /// This flag is set if anything happened in this round that can change which projects a Set matches.
    pub sets_may_change: bool,
    pub deleted_cluster_connection: Option<Object>,
    /// While this flag is set, the first address answers 502, even after the fault phase has ended.
    pub first_address_is_down: bool,
    /// The hooks of these objects drifted while the first address was down, so no routine check can have noticed.
    pub drifted_while_unreachable: BTreeSet<String>,
    pub down_until: BTreeMap<usize, Instant>,
    /// Every GitLab request whose target contains the string gets this reply.
    pub injected_reply: Option<(String, Reply)>,
    /// This flag is set once GitLab itself has rejected the API tokens, which only happens in the outage phase.
    pub has_refused_tokens: bool,
    /// This counter is the number of GitLab requests that were about a project or group.
    pub scoped_calls: usize,
    /// Each key is a GitLab, an event in its queue, and a webhook that must hear of that event. The value holds the IDs
    /// of the webhook's hooks that can still deliver it.
    pub awaited_events: BTreeMap<(usize, u64, String), BTreeSet<u64>>,
    /// The operator has deleted these hooks, each given by its GitLab and its ID, while their objects lived on.
    pub deleted_under_live_objects: BTreeSet<(usize, u64)>,
}

pub struct TestEnv {
    pub layout: Layout,
    /// If this flag is set, no routine check ever comes due, so none can hide a change that the operator failed to
    /// enqueue. The workload then changes nothing in GitLab.
    pub without_routine_checks: bool,
    pub api: Mutex<ApiServer>,
    pub gitlabs: [GitLab; 2],
    pub receivers_fail: Arc<Mutex<bool>>,
    pub faults: Mutex<Faults>,
    pub bookkeeping: Mutex<Bookkeeping>,
    pub history: Mutex<History>,
}

/// Returns the index of the GitLab that serves an address.
pub fn instance_at(address: &str) -> usize {
    usize::from(address.starts_with(ADDRESSES[2]))
}

/// Returns the `namespace/name` in the hook's ownership mark, if the simulated installation wrote that mark.
pub fn object_of(hook: &Hook) -> Option<&str> {
    let mark = hook.text("description").lines().last()?.strip_prefix("glhook:v1 owner=sim object=")?;
    mark.split(' ').next()
}

/// Returns whether the hook's ownership mark says that the hook is retired.
pub fn is_retired(hook: &Hook) -> bool {
    object_of(hook).is_some() && hook.text("description").contains(" retired=")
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
        // GitLab assigns IDs in order of creation. This order makes them collide: acme and acme/p0 on the first GitLab
        // have the IDs of hr and hr/payroll on the second.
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

    /// Returns each hook that has this installation's ownership mark, with the index of its GitLab.
    pub fn marked_hooks(&self) -> Vec<(usize, Hook)> {
        let marked_on = |instance: usize| {
            let state = self.gitlabs[instance].state();
            Vec::from_iter(
                state.all_hooks().filter(|hook| object_of(hook).is_some()).map(|hook| (instance, hook.clone())),
            )
        };
        [marked_on(0), marked_on(1)].concat()
    }

    /// Sends a request about a hook as a project maintainer would. `rest` is the part of the path after the hook's ID.
    pub fn by_hand(&self, instance: usize, hook: &Hook, method: &str, rest: &str, body: serde_json::Value) {
        let path = self.gitlabs[instance].state().path_of(hook.parent);
        self.gitlabs[instance].by_hand(method, &path, &format!("{}{rest}", hook.id), body);
    }
}
