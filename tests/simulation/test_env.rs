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

use super::accounts::{ALICE, Accounts, MEMBERS, Place};
use super::faults::Faults;
use super::gateway::Gateway;
use super::history::{CheckResult, History};
use super::intent::Intent;
use super::invariants::safeguards::Safeguards;
use super::reference_model::other_name;

/// The operator keeps a replaced hook for this long. GitLab's queue of deliveries is always less far behind.
pub const DRAIN_PERIOD: Duration = Duration::from_secs(20);
pub const OWNER: &str = "sim";
pub const OPERATOR_NAMESPACE: &str = "ops";
pub const NAMESPACES: [&str; 2] = ["a", "b"];
/// The first two addresses are host names of one GitLab, and the third address is the other GitLab.
pub const ADDRESSES: [&str; 3] = ["https://one.test", "https://uno.test", "https://two.test"];
pub const PROJECTS: [&str; 5] = ["acme/p0", "acme/p1", "acme/p2", "acme/team/t0", "acme/team/t1"];
/// A subgroup starts at the first of these paths, and is renamed or transferred to the others.
pub const TEAM_PATHS: [&str; 3] = ["acme/team", "acme/crew", "corp/team"];
/// This project starts archived, so no Set lists it, and its members see the groups above it.
const ARCHIVED_PROJECT: &str = "acme/team/attic";

/// A `Layout` is the way in which the operator is deployed for a seed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    ClusterWide,
    /// The operator has a Role in each namespace, and loses its access when the namespace is deleted.
    Namespaced,
    Sharded,
}

/// A `Race` is an action that waits for one of the operator's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Race {
    MoveGroupBeforeListing,
    DeleteWhenCreateIsSent,
    DeleteWhenCreateLands,
}

/// A `BrokenLookup` is a project whose look-up always fails, while its hooks and the lists that it is in can be read.
#[derive(Clone, Copy, Debug)]
pub struct BrokenLookup {
    pub project: Place,
    /// If this flag is set, only a look-up by a path fails.
    pub spares_id: bool,
}

/// A `Lookup` is GitLab's answer to a request for one project or group with the cluster connection's token.
pub struct Lookup {
    pub at: Instant,
    pub place: Place,
    pub path: String,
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
    /// Each entry is a GitLab, an event in its queue, and a hook that the event fired.
    pub fired_hooks: BTreeSet<(usize, u64, u64)>,
    /// The operator has deleted these hooks, each given by its GitLab and its ID, while their objects lived on.
    pub deleted_under_live_objects: BTreeSet<(usize, u64)>,
    /// The workload last performed an action at this time.
    pub last_action: Option<Instant>,
    /// A write to GitLab was last held up at this time.
    pub last_delayed_write: Option<Instant>,
    /// The last freeze of all replicas ended at this time.
    pub last_freeze: Option<Instant>,
    pub intent: Intent,
    pub accounts: Accounts,
    pub gateway: Gateway,
    pub safeguards: Safeguards,
    /// If this flag is set, somebody approves every removal that a Set holds back in this recovery phase.
    pub approves_removals: bool,
    pub races: BTreeSet<Race>,
    pub broken_lookup: Option<BrokenLookup>,
    /// These look-ups were answered in this round.
    pub lookups: Vec<Lookup>,
    /// These heirs have been left a hook since a replica last began to lead.
    pub recent_heirs: BTreeSet<String>,
    /// These heirs were left a hook by a leader that may have gone before it could tell them.
    pub untold_heirs: BTreeSet<String>,
    /// A maintainer has edited the mark off these hooks, each given by its GitLab and its ID.
    pub unmarked_by_hand: BTreeSet<(usize, u64)>,
    /// These webhooks have an heir, and are yet to be deleted.
    pub renamed: BTreeSet<String>,
    /// The workload has disabled these hooks, each given by its GitLab and its ID.
    pub disabled_hooks: BTreeSet<(usize, u64)>,
    /// Each of these webhooks has had a test delivery with the secret token beside it.
    pub tested_tokens: BTreeSet<(String, Option<String>)>,
}

impl Bookkeeping {
    /// Records that somebody else, or a late write, has changed an object's hook, which its heir may inherit.
    pub fn note_drift(&mut self, subject: &str) {
        self.drifted.extend([subject.into(), other_name(subject)]);
    }
}

pub struct TestEnv {
    pub layout: Layout,
    /// If this flag is set, no routine check ever comes due, so none can hide a change that the operator failed to
    /// enqueue. The workload then changes nothing in GitLab.
    pub without_routine_checks: bool,
    /// If this flag is set, some API tokens are those of ordinary users.
    pub has_members: bool,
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
    marked_object(hook.text("description"))
}

pub fn marked_object(description: &str) -> Option<&str> {
    let mark = description.lines().last()?.strip_prefix("glhook:v1 owner=sim object=")?;
    mark.split(' ').next()
}

/// Returns whether the hook's ownership mark says that the hook is retired.
pub fn is_retired(hook: &Hook) -> bool {
    object_of(hook).is_some() && hook.text("description").contains(" retired=")
}

impl TestEnv {
    pub fn new(layout: Layout, without_routine_checks: bool, has_members: bool) -> Self {
        let receivers_fail = Arc::new(Mutex::new(false));
        let gitlab = |address, paths: &[&str]| {
            let fail = receivers_fail.clone();
            let gitlab = GitLab::in_process(address, move |_| if *fail.lock() { 500 } else { 200 });
            gitlab.state().settings.gateway.requires_length = true;
            for user in [ALICE, MEMBERS[0], MEMBERS[1]] {
                assert_eq!(gitlab.state().add_user(user.name), user.id);
            }
            for path in paths {
                gitlab.state().add_project(path);
                gitlab.add_hook(path, json!({"url": "https://foreign.test/", "token": "theirs"}));
                gitlab.add_hook(
                    path,
                    json!({"url": "https://foreign.test/", "description": "glhook:v1 owner=other object=a/h1"}),
                );
            }
            gitlab.state().add_project("alice/blog");
            gitlab.state().add_project(ARCHIVED_PROJECT);
            gitlab.state().set_archived(ARCHIVED_PROJECT, true);
            gitlab
        };
        // GitLab assigns IDs in order of creation. This order makes them collide: acme and acme/p0 on the first GitLab
        // have the IDs of hr and hr/payroll on the second.
        let second = ["hr/payroll", PROJECTS[2], PROJECTS[0], PROJECTS[3], PROJECTS[4], PROJECTS[1]];
        let gitlabs = [gitlab(ADDRESSES[0], &PROJECTS), gitlab(ADDRESSES[2], &second)];
        let mut bookkeeping = Bookkeeping::default();
        for (instance, gitlab) in gitlabs.iter().enumerate() {
            let mut gitlab = gitlab.state();
            let projects = Vec::from_iter(gitlab.all_projects().map(|project| Place::project(instance, project.id)));
            for project in &projects {
                bookkeeping.accounts.admit_members(&mut gitlab, *project);
            }
            // The two members do not see the same projects.
            for (user, hidden) in [(MEMBERS[0], 2), (MEMBERS[1], 1), (MEMBERS[1], 4)] {
                bookkeeping.accounts.set_role(&mut gitlab, user, projects[hidden], None);
            }
        }
        Self {
            layout,
            without_routine_checks,
            has_members,
            api: Mutex::default(),
            gitlabs,
            receivers_fail,
            faults: Mutex::default(),
            bookkeeping: Mutex::new(bookkeeping),
            history: Mutex::new(History::new()),
        }
    }

    /// Brings the model of what people asked for up to date. It must follow everything that a person does.
    pub fn observe_intent(&self) {
        let Bookkeeping { intent, accounts, .. } = &mut *self.bookkeeping.lock();
        intent.observe(&self.api.lock(), &self.gitlabs, accounts);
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
