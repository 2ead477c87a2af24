//! This module runs one seed. Each round has a fault phase, with random edits and faults, and a recovery phase, in
//! which everything must reach a steady state. An outage phase follows the last round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use testbed::api_server::is_deleting;
use testbed::gitlab::{Hook, Queue, Reply, message};
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

use super::accounts::Place;
use super::faults::up_to;
use super::history::{CheckResult, Violation};
use super::intent::SetIntent;
use super::invariants::outages::{HALF_OF_OUTAGE, Snapshot};
use super::invariants::{deliveries, steady_state};
use super::log_capture;
use super::reference_model::{CLUSTER_CONNECTIONS, SETS, id_of, reason, set_of, subject, webhooks};
use super::test_env::{Bookkeeping, DRAIN_PERIOD, Layout, TestEnv, instance_at, is_retired, object_of};
use super::workload::manifests::{one_in, one_of};
use super::workload::{Storm, Workload};

const ROUNDS: usize = 7;
const TICK: Duration = Duration::from_millis(500);
/// The operator has settled once it writes nothing for this long. The time covers four routine checks of a hook, one of
/// which lists the project's hooks.
const QUIET_PERIOD: Duration = Duration::from_secs(90);
/// The operator must settle within this time, which is several times its longest back-off.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(1800);

pub struct Outcome {
    pub digest: u64,
    pub faults: BTreeMap<&'static str, u64>,
    /// A failure is the first violation of an invariant, with the history of the object that it is about.
    pub failure: Option<(Violation, String)>,
}

/// Runs `work` in this thread, with a paused clock and a seeded random generator.
pub fn on_virtual_time<T>(seed: u64, work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        fastrand::seed(seed);
        testbed::clock::anchor(jiff::Timestamp::constant(1_800_000_000, 0));
        work.await
    })
}

/// Runs one seed. With `full_history`, a failure comes with the history of every object.
pub fn run(seed: u64, full_history: bool) -> Outcome {
    on_virtual_time(seed, async {
        let layout = one_of(&[Layout::ClusterWide, Layout::Namespaced, Layout::Sharded]);
        let without_routine_checks = one_in(4);
        let has_members = !without_routine_checks && !one_in(4);
        let env = Arc::new(TestEnv::new(layout, without_routine_checks, has_members));
        let _log = log_capture::capture(&env);
        env.record("", format!("{:?}; routine checks: {}", env.layout, !env.without_routine_checks));
        tokio::task::spawn_local(collect_garbage(env.clone()));

        let mut workload = Workload::new(env.clone());
        let mut storm = Storm::of_anything();
        for _ in 0..ROUNDS {
            let next = if fastrand::bool() { Storm::with_theme() } else { Storm::of_anything() };
            run_fault_phase(&mut workload, std::mem::replace(&mut storm, next)).await;
            workload.prepare_for(&mut storm);
            let result = settle(&mut workload).await;
            env.record_result(result);
            if env.has_failed() {
                break;
            }
            prepare_next_round(&workload);
        }
        if !env.has_failed() {
            let result = run_outage_phase(&mut workload).await;
            env.record_result(result);
        }
        let history = env.history.lock();
        let excerpt = |violation: Violation| (violation.clone(), history.excerpt(&violation.subject, full_history));
        let faults = env.faults.lock().counts.clone();
        Outcome { digest: history.digest(), faults, failure: history.violation.clone().map(excerpt) }
    })
}

async fn collect_garbage(env: Arc<TestEnv>) {
    loop {
        let is_busy = env.api.lock().collect_garbage();
        if is_busy {
            env.observe_intent();
        }
        sleep(up_to(if is_busy { TICK / 2 } else { 8 * TICK })).await;
    }
}

async fn advance_time(workload: &mut Workload, time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        workload.replicas.supervise();
        workload.env.record_result(deliveries::check(&workload.env));
        sleep(TICK.min(end - Instant::now())).await;
    }
}

/// Performs random actions while random faults are injected, and then turns the faults off.
async fn run_fault_phase(workload: &mut Workload, storm: Storm) {
    let env = workload.env.clone();
    env.record("", "a storm begins");
    // Stale reads need routine checks: if a replica acts on stale data and then dies, only a routine check finds what
    // it did.
    env.faults.lock().randomize(!env.without_routine_checks);
    let queue_delay = up_to(DRAIN_PERIOD - TICK);
    for gitlab in &env.gitlabs {
        gitlab.delay(Queue::Deliveries, queue_delay);
    }
    let object_count = webhooks(&env.api.lock()).len();
    if object_count < 4 {
        workload.populate();
    }
    for action in storm.actions {
        advance_time(workload, up_to(one_of(&[TICK / 10, 2 * TICK, 20 * TICK]))).await;
        workload.perform(action).await;
    }
    advance_time(workload, up_to(40 * TICK)).await;
    env.faults.lock().disable();
    env.bookkeeping.lock().races.clear();
    env.bookkeeping.lock().approves_removals = !one_in(3);
    *env.receivers_fail.lock() = false;
    env.bookkeeping.lock().last_write = Some((Instant::now(), String::new()));
    env.record("", "it is calm");
}

/// Simulates an outage, rejected API tokens or one failing project, with no other faults or edits.
async fn run_outage_phase(workload: &mut Workload) -> CheckResult {
    let env = workload.env.clone();
    let before = Snapshot::of(&env);
    let part = if one_in(3) { format!("/projects/{}/", fastrand::u8(4..10)) } else { String::new() };
    let reply = one_of(&[
        Reply::text(502, "Bad Gateway"),
        Reply::text(503, "Maintenance").header("Retry-After", 10),
        Reply::text(401, "Sign in"),
        message(401, "401 Unauthorized"),
    ]);
    env.record("", format!("every request for {part:?} gets {}", reply.status));
    env.bookkeeping.lock().has_refused_tokens = reply.status == 401 && reply.body.contains("message");
    env.bookkeeping.lock().injected_reply = Some((part.clone(), reply));
    advance_time(workload, HALF_OF_OUTAGE).await;
    env.bookkeeping.lock().scoped_calls = 0;
    advance_time(workload, HALF_OF_OUTAGE).await;
    if part.is_empty() {
        before.only_connections_reported_outage(&env)?;
    } else {
        before.connections_were_not_written(&env)?;
    }
    env.bookkeeping.lock().injected_reply = None;
    settle(workload).await
}

/// Runs the recovery phase: waits until the operator has stopped writing and the steady-state invariants hold.
async fn settle(workload: &mut Workload) -> CheckResult {
    let env = workload.env.clone();
    let began = Instant::now();
    while !env.has_failed() {
        advance_time(workload, QUIET_PERIOD / 6).await;
        relabel_unsharded_webhooks(workload);
        check_untold_heirs(workload);
        if env.bookkeeping.lock().approves_removals {
            workload.approve_removals();
        }
        let (written_at, written) = env.bookkeeping.lock().last_write.clone().unwrap_or((began, String::new()));
        let is_quiet = written_at.elapsed() >= QUIET_PERIOD;
        let is_overdue = began.elapsed() > SETTLE_TIMEOUT;
        match (is_quiet, is_overdue) {
            (true, false) if steady_state::check(&env).is_ok() => return Ok(()),
            (true, true) => return steady_state::check(&env),
            (false, true) => {
                return Err(Violation::of("nothing more is written", written, "is written to long after the storm"));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Requests a check of each heir that may not know of the hook that it was left, in a run where no routine check would
/// find that hook. `docs/reliability.md` lists this limit.
fn check_untold_heirs(workload: &mut Workload) {
    let env = workload.env.clone();
    let heirs = std::mem::take(&mut env.bookkeeping.lock().untold_heirs);
    if !env.without_routine_checks {
        return;
    }
    for (_, hook) in env.marked_hooks() {
        let Some(heir) = object_of(&hook).filter(|heir| heirs.contains(*heir)) else { continue };
        let object = env.api.lock().get(&id_of(heir));
        if let Some(object) = object
            && hook.text("description").contains(" inherited=")
        {
            let request = workload.fresh_number().to_string();
            workload
                .patch(&object, json!({"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": request}}}));
        }
    }
}

/// Adds a shard label to each webhook that has none, unless an active Set will restore the label.
fn relabel_unsharded_webhooks(workload: &Workload) {
    if workload.env.layout != Layout::Sharded {
        return;
    }
    let mut unsharded = webhooks(&workload.env.api.lock());
    unsharded.retain(|webhook| webhook["metadata"]["labels"]["shard"].is_null());
    for webhook in unsharded {
        let is_its_set = |set: &Value| subject(&webhook).starts_with(&subject(set)) && set["spec"]["suspend"] != true;
        let has_active_set = workload.any(&[SETS], is_its_set).is_some() && !is_deleting(&webhook);
        if !has_active_set {
            workload.patch(&webhook, json!({"metadata": {"labels": {"shard": "x"}}}));
        }
    }
}

/// Returns whether a hook that no object accounts for is on a project that its Set still selects. A later child must
/// find that hook.
fn awaits_a_child(bookkeeping: &Bookkeeping, instance: usize, hook: &Hook) -> bool {
    let set = object_of(hook).and_then(set_of).and_then(|set| bookkeeping.intent.round.sets.get(set));
    let place = Place { instance, parent: hook.parent };
    let is_selected = |set: &SetIntent| set.addresses.len() == 1 && set.selected_throughout.contains(&place);
    let is_at_home = |set: &SetIntent| instance_at(&set.addresses[0]) == instance;
    set.is_some_and(|set| is_selected(set) && is_at_home(set)) && !is_retired(hook)
}

/// Deletes the hooks that the operator left behind with a warning, and resets the bookkeeping for the next round.
fn prepare_next_round(workload: &Workload) {
    let env = &workload.env;
    let mut api = env.api.lock();
    let leftovers = steady_state::leftovers(env, &api, &env.bookkeeping.lock());
    let mut awaiting = BTreeSet::new();
    for (instance, hook) in leftovers {
        let subject = object_of(&hook).unwrap_or_default();
        if api.get(&id_of(subject)).is_none() && awaits_a_child(&env.bookkeeping.lock(), instance, &hook) {
            awaiting.insert(subject.to_owned());
        } else {
            env.by_hand(instance, &hook, "DELETE", "", json!({}));
        }
    }
    let mut bookkeeping = env.bookkeeping.lock();
    let last_change = api
        .changes_after(bookkeeping.round_start_version)
        .iter()
        .rfind(|change| change.id.resource == CLUSTER_CONNECTIONS);
    if let Some(change) = last_change {
        bookkeeping.deleted_cluster_connection = if change.after.is_none() { change.before.clone() } else { None };
    }
    api.compact(bookkeeping.round_start_version);
    bookkeeping.round_start_version = api.version();
    bookkeeping.sets_may_change = false;
    let drifted = std::mem::take(&mut bookkeeping.drifted);
    if bookkeeping.first_address_is_down {
        bookkeeping.drifted_while_unreachable.extend(drifted);
    } else {
        bookkeeping.drifted_while_unreachable.clear();
    }
    // An object that is not Synced keeps its permission to leave a hook, since a hook that it gave up on may only count
    // as left over once the object recovers.
    let is_stuck = |subject: &String| api.get(&id_of(subject)).is_some_and(|one| reason(&one) != "Synced");
    bookkeeping.may_leave_hooks.retain(is_stuck);
    bookkeeping.may_leave_hooks.extend(awaiting);
    bookkeeping.lookups.clear();
    bookkeeping.safeguards.begin_round();
    bookkeeping.gateway.withdraw_replaced_keys(&api);
    let Bookkeeping { intent, accounts, .. } = &mut *bookkeeping;
    intent.begin_round(&api, &env.gitlabs, accounts);
}
