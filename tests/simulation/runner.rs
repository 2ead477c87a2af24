//! One seed: storms of edits and faults, each followed by a calm in which everything must settle; then a drill.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use testbed::api_server::is_deleting;
use testbed::gitlab::{Reply, message};
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

use super::faults::up_to;
use super::history::{Verdict, Violation};
use super::invariants::outages::{Before, HALF_A_DRILL};
use super::invariants::steady_state;
use super::log_capture;
use super::reference_model::{CLUSTER_CONNECTIONS, SETS, id_of, reason, subject, webhooks};
use super::test_env::{Layout, World};
use super::workload::manifests::{one_in, one_of};
use super::workload::{self, People};

const STORMS: usize = 5;
const ACTIONS_PER_STORM: usize = 80;
const TICK: Duration = Duration::from_millis(500);
/// Nothing may be written for this long: four rounds of checks, one of which reads the list.
const QUIET: Duration = Duration::from_secs(90);
/// Several times the longest back-off.
const PATIENCE: Duration = Duration::from_secs(1800);

pub struct Outcome {
    pub digest: u64,
    pub faults: BTreeMap<&'static str, u64>,
    /// The check that failed, and the history of its object.
    pub failure: Option<(Violation, String)>,
}

pub fn on_virtual_time<T>(seed: u64, work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        fastrand::seed(seed);
        testbed::clock::anchor(jiff::Timestamp::constant(1_800_000_000, 0));
        work.await
    })
}

/// With `whole_story`, a failure comes with the history of everything.
pub fn run(seed: u64, whole_story: bool) -> Outcome {
    on_virtual_time(seed, async {
        let world =
            Arc::new(World::new(one_of(&[Layout::ClusterWide, Layout::Namespaced, Layout::Sharded]), one_in(4)));
        let _log = log_capture::capture(&world);
        world.tell("", format!("{:?}; routine checks: {}", world.layout, !world.without_checks));
        tokio::task::spawn_local(collect_garbage(world.clone()));

        let mut people = People::new(world.clone());
        for _ in 0..STORMS {
            storm(&mut people).await;
            let verdict = settle(&mut people).await;
            world.judge(verdict);
            if world.has_failed() {
                break;
            }
            clear_up(&people);
        }
        if !world.has_failed() {
            let verdict = drill(&mut people).await;
            world.judge(verdict);
        }
        let history = world.history.lock();
        let story = |violation: Violation| (violation.clone(), history.story(&violation.subject, whole_story));
        let faults = world.faults.lock().tally.clone();
        Outcome { digest: history.digest(), faults, failure: history.violation.clone().map(story) }
    })
}

async fn collect_garbage(world: Arc<World>) {
    loop {
        let is_busy = world.api.lock().collect_garbage();
        sleep(up_to(if is_busy { TICK / 2 } else { 8 * TICK })).await;
    }
}

async fn pass_time(people: &mut People, time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        people.replicas.tend();
        sleep(TICK.min(end - Instant::now())).await;
    }
}

async fn storm(people: &mut People) {
    let world = people.world.clone();
    world.tell("", "a storm begins");
    // What a replica did on an old view just before it died, only a check can find.
    world.faults.lock().brew(!world.without_checks);
    let object_count = webhooks(&world.api.lock()).len();
    if object_count < 4 {
        people.provision();
        for add in [People::add_webhook, People::add_webhook, People::add_webhook, People::add_set] {
            add(people);
        }
    }
    let repertoire = workload::repertoire();
    for _ in 0..fastrand::usize(1..=ACTIONS_PER_STORM) {
        pass_time(people, up_to(one_of(&[TICK / 10, 2 * TICK, 20 * TICK]))).await;
        people.act(one_of(&repertoire)).await;
    }
    pass_time(people, up_to(40 * TICK)).await;
    world.faults.lock().calm();
    *world.receivers_fail.lock() = false;
    world.notes.lock().last_write = Some((Instant::now(), String::new()));
    world.tell("", "it is calm");
}

/// An outage, dead tokens or one failing project, with nothing else going on.
async fn drill(people: &mut People) -> Verdict {
    let (world, before) = (people.world.clone(), Before::of(&people.world));
    let part = if one_in(3) { format!("/projects/{}/", fastrand::u8(1..7)) } else { String::new() };
    let reply = one_of(&[
        Reply::text(502, "Bad Gateway"),
        Reply::text(503, "Maintenance").header("Retry-After", 10),
        Reply::text(401, "Sign in"),
        message(401, "401 Unauthorized"),
    ]);
    world.tell("", format!("every request for {part:?} gets {}", reply.status));
    world.notes.lock().has_refused_tokens = reply.status == 401 && reply.body.contains("message");
    world.notes.lock().obstacle = Some((part.clone(), reply));
    pass_time(people, HALF_A_DRILL).await;
    world.notes.lock().scoped_calls = 0;
    pass_time(people, HALF_A_DRILL).await;
    if part.is_empty() { before.outage_was_told_once(&world) } else { before.connections_were_left_alone(&world) }?;
    world.notes.lock().obstacle = None;
    settle(people).await
}

async fn settle(people: &mut People) -> Verdict {
    let (world, began) = (people.world.clone(), Instant::now());
    while !world.has_failed() {
        pass_time(people, QUIET / 6).await;
        return_strays(people);
        let (written_at, written) = world.notes.lock().last_write.clone().unwrap_or((began, String::new()));
        let is_quiet = written_at.elapsed() >= QUIET;
        let is_overdue = began.elapsed() > PATIENCE;
        match (is_quiet, is_overdue) {
            (true, false) if steady_state::check(&world).is_ok() => return Ok(()),
            (true, true) => return steady_state::check(&world),
            (false, true) => {
                return Err(Violation::of("nothing more is written", written, "is written to long after the storm"));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Relabels the webhooks that are in no shard, and have no Set at work to bring them back.
fn return_strays(people: &People) {
    if people.world.layout != Layout::Sharded {
        return;
    }
    let mut strays = webhooks(&people.world.api.lock());
    strays.retain(|webhook| webhook["metadata"]["labels"]["shard"].is_null());
    for stray in strays {
        let is_its_set = |set: &Value| subject(&stray).starts_with(&subject(set)) && set["spec"]["suspend"] != true;
        let is_tended = people.any(&[SETS], is_its_set).is_some() && !is_deleting(&stray);
        if !is_tended {
            people.patch(&stray, json!({"metadata": {"labels": {"shard": "x"}}}));
        }
    }
}

/// Deletes by hand the hooks that were left with a warning, and starts the notes afresh.
fn clear_up(people: &People) {
    let (world, mut api) = (&people.world, people.world.api.lock());
    for (instance, hook) in steady_state::leftovers(world, &api) {
        world.by_hand(instance, &hook, "DELETE", "", json!({}));
    }
    let mut notes = world.notes.lock();
    let last_edition =
        api.changes_after(notes.calm_version).iter().rfind(|change| change.id.resource == CLUSTER_CONNECTIONS);
    if let Some(change) = last_edition {
        notes.deleted_cluster_connection = change.before.clone().filter(|_| change.after.is_none());
    }
    api.compact(notes.calm_version);
    notes.calm_version = api.version();
    notes.reshaped = false;
    let disturbed = std::mem::take(&mut notes.disturbed);
    if notes.old_name_retired {
        notes.unchecked.extend(disturbed);
    } else {
        notes.unchecked.clear();
    }
    // An object that cannot get on may yet turn out to have a hook where it has given one up.
    let is_stuck = |subject: &String| api.get(&id_of(subject)).is_some_and(|one| reason(&one) != "Synced");
    notes.excused.retain(is_stuck);
}
