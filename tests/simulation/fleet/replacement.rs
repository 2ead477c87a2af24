//! GitLab delivers from a queue, and drops a delivery whose hook is gone when its turn comes. These tests replace hooks
//! while that queue is two minutes behind, under the default drain period of five minutes.

use serde_json::{Value, json};
use testbed::api_server::Cascade;
use testbed::gitlab::{Event, Hook, JobOutcome, Queue, Reply};
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::reference_model::id_of;
use crate::simulation::test_env::is_retired;
use crate::simulation::workload::manifests;

const SHOP: &str = "acme/shop";
const CI: &str = "a/ci";

/// Returns the settings of a hook that GitLab cannot update when the Secret `ci` is rotated.
fn with_variable(more: Value) -> Value {
    let variables = json!([{"name": "path", "valueFrom": secret_ref("ci", "token")}]);
    let mut settings = settings(NEVER, json!({"url": "https://ci.test/{path}", "urlVariables": variables}));
    manifests::merge(&mut settings, &more);
    settings
}

/// Makes the webhook `a/ci`, and leaves a push to it waiting in GitLab's queue. Returns its hook.
async fn start_with_queued_push(fleet: &Fleet, settings: Value) -> Hook {
    fleet.add_webhook(CI, SHOP, settings);
    fleet.start();
    fleet.settle().await;
    fleet.servers.gitlab.delay(Queue::Deliveries, 120 * SECOND);
    push(fleet);
    fleet.hooks(SHOP).remove(0)
}

fn push(fleet: &Fleet) {
    fleet.servers.gitlab.queue_event(SHOP, Event::push("main", "commit"));
}

async fn rotate(fleet: &Fleet, value: &str) {
    fleet.set_secret("a", "ci", value);
    fleet.settle().await;
}

/// Waits for GitLab's queue, and returns the URL that each delivery went to, or `lost`.
async fn deliveries(fleet: &Fleet) -> Vec<String> {
    fleet.servers.gitlab.deliveries_done().await;
    let destination = |outcome| match outcome {
        JobOutcome::Sent(sent) => sent.url,
        JobOutcome::HookGone | JobOutcome::HookDisabled => "lost".into(),
    };
    fleet.servers.gitlab.take_finished_jobs().into_iter().map(|job| destination(job.outcome)).collect()
}

async fn until_hooks_are(fleet: &Fleet, count: usize) -> u64 {
    fleet.until("the retired hooks are deleted", SECOND, || fleet.hooks(SHOP).len() == count).await.as_secs()
}

fn retired_hooks(fleet: &Fleet) -> Vec<u64> {
    fleet.hooks(SHOP).into_iter().filter(is_retired).map(|hook| hook.id).collect()
}

#[test]
fn a_replaced_hook_delivers_its_queue_and_is_deleted_after_the_drain_period() {
    with_fleet(20, async |fleet| {
        let old = start_with_queued_push(fleet, with_variable(json!({"events": ["push", "job"]}))).await;
        let rotated_at = tokio::time::Instant::now();
        rotate(fleet, "second").await;
        push(fleet);

        let retired = fleet.hooks(SHOP).remove(0);
        let mut expected = old.clone();
        expected.attributes["push_events"] = false.into();
        expected.attributes["job_events"] = false.into();
        expected.attributes["description"] = retired.attributes["description"].clone();
        assert_eq!(retired, expected);
        assert_eq!(fleet.get(&id_of(CI))["status"]["retiredHooks"][0]["hookId"], old.id);
        assert_eq!(deliveries(fleet).await, ["https://ci.test/first", "https://ci.test/second"]);

        until_hooks_are(fleet, 1).await;
        assert!((300..305).contains(&rotated_at.elapsed().as_secs()));
        fleet.settle().await;
        assert_eq!(fleet.get(&id_of(CI))["status"]["retiredHooks"], Value::Null);
    });
}

#[test]
fn a_revert_makes_a_new_hook_and_leaves_the_retired_one_alone() {
    with_fleet(20, async |fleet| {
        start_with_queued_push(fleet, with_variable(json!({}))).await;
        rotate(fleet, "second").await;
        push(fleet);
        rotate(fleet, "first").await;
        push(fleet);
        assert_eq!(retired_hooks(fleet).len(), 2);
        let expected = ["https://ci.test/first", "https://ci.test/second", "https://ci.test/first"];
        assert_eq!(deliveries(fleet).await, expected);
        until_hooks_are(fleet, 1).await;
    });
}

#[test]
fn a_revert_does_not_return_to_a_hook_whose_retirement_got_no_answer() {
    with_fleet(20, async |fleet| {
        let old = start_with_queued_push(fleet, with_variable(json!({}))).await;
        let no_answer = || InjectedFault::Reply(Reply::text(504, "Gateway Timeout"));
        fleet.inject_faults(move |request| (request.method == "PUT").then(no_answer));
        fleet.set_secret("a", "ci", "second");
        fleet.until("the retirement fails", SECOND / 100, || !fleet.unready().is_empty()).await;
        fleet.clear_faults();
        rotate(fleet, "first").await;
        assert!(retired_hooks(fleet).contains(&old.id));
    });
}

#[test]
fn a_restart_or_a_restore_does_not_strand_a_retired_hook() {
    for loses_status in [false, true] {
        with_fleet(20, async |fleet| {
            start_with_queued_push(fleet, with_variable(json!({}))).await;
            rotate(fleet, "second").await;
            fleet.start();
            if loses_status {
                let mut restored = (*fleet.get(&id_of(CI))).clone();
                manifests::merge(&mut restored, &json!({"status": null}));
                fleet.servers.api.lock().erase(&id_of(CI));
                fleet.create(restored);
            }
            assert_eq!(deliveries(fleet).await, ["https://ci.test/first"]);
            assert!(until_hooks_are(fleet, 1).await < 200);
        });
    }
}

#[test]
fn a_move_retires_the_hook_on_the_earlier_project() {
    with_fleet(20, async |fleet| {
        let old = start_with_queued_push(fleet, settings(NEVER, json!({}))).await;
        fleet.add_project("acme/cart");
        fleet.patch(&id_of(CI), json!({"spec": {"project": "acme/cart"}}));
        fleet.settle().await;
        assert_eq!(retired_hooks(fleet), [old.id]);
        assert_eq!(deliveries(fleet).await, ["https://ci.test/"]);
        until_hooks_are(fleet, 0).await;
        assert_eq!(fleet.hooks("acme/cart").len(), 1);
    });
}

#[test]
fn a_retired_hook_goes_with_its_object_and_is_never_the_one_that_is_orphaned() {
    for (policy, hooks_left) in [("Delete", 0), ("Orphan", 1)] {
        with_fleet(20, async |fleet| {
            let old = start_with_queued_push(fleet, with_variable(json!({"deletionPolicy": policy}))).await;
            rotate(fleet, "second").await;
            assert_eq!(retired_hooks(fleet), [old.id]);
            fleet.servers.api.lock().delete(&id_of(CI), Cascade::Background).unwrap();
            sleep(SECOND).await;
            assert_eq!(fleet.hooks(SHOP).len(), hooks_left);
            assert!(fleet.hooks(SHOP).iter().all(|hook| hook.id != old.id));
        });
    }
}

#[test]
fn the_oldest_retired_hook_gives_up_its_place_to_a_replacement() {
    with_fleet(20, async |fleet| {
        fleet.servers.gitlab.state().settings.hooks_per_project = 3;
        start_with_queued_push(fleet, with_variable(json!({}))).await;
        rotate(fleet, "second").await;
        rotate(fleet, "third").await;
        let before = fleet.hooks(SHOP);
        rotate(fleet, "fourth").await;
        assert_eq!(retired_hooks(fleet), [before[1].id, before[2].id]);
    });
}

#[test]
fn a_rotation_that_waits_for_a_free_place_is_named() {
    with_fleet(20, async |fleet| {
        fleet.servers.gitlab.state().settings.hooks_per_project = 1;
        start_with_queued_push(fleet, with_variable(json!({}))).await;
        fleet.set_secret("a", "ci", "second");
        fleet.until("the replacement fails", SECOND, || !fleet.unready().is_empty()).await;
        let message = fleet.get(&id_of(CI))["status"]["conditions"][0]["message"].to_string();
        assert!(message.contains("the change of token, urlVariables[path] waits too"), "{message}");
    });
}

#[test]
fn a_pruned_hook_whose_place_ours_takes_is_retired() {
    with_fleet(20, async |fleet| {
        fleet.add_project(SHOP);
        let same_url = fleet.servers.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/"}));
        fleet.servers.gitlab.add_hook(SHOP, json!({"url": "https://other.test/"}));
        fleet.add_webhook(CI, SHOP, settings(NEVER, json!({"onConflict": "Ignore", "pruneUnmanaged": true})));
        fleet.start();
        fleet.settle().await;
        assert_eq!(fleet.hooks(SHOP).len(), 2);
        assert_eq!(retired_hooks(fleet), [same_url]);
        until_hooks_are(fleet, 1).await;
    });
}

#[test]
fn a_hook_that_gitlab_refuses_to_retire_still_gets_its_drain_period() {
    with_fleet(20, async |fleet| {
        start_with_queued_push(fleet, with_variable(json!({}))).await;
        let refusal = || InjectedFault::Reply(testbed::gitlab::error(422, "Invalid url given"));
        fleet.inject_faults(move |request| (request.method == "PUT").then(refusal));
        rotate(fleet, "second").await;
        assert_eq!(deliveries(fleet).await, ["https://ci.test/first"]);
        assert!(until_hooks_are(fleet, 1).await < 200);
    });
}

#[test]
fn replacements_side_by_side_share_the_last_free_place() {
    with_fleet(1000, async |fleet| {
        fleet.servers.gitlab.state().settings.hooks_per_project = 4;
        for name in ["a/one", "a/two"] {
            fleet.add_webhook(name, SHOP, with_variable(json!({})));
        }
        start_with_queued_push(fleet, with_variable(json!({}))).await;
        fleet.set_secret("a", "ci", "second");
        sleep(5 * SECOND).await;
        let rotated = fleet.hooks(SHOP).into_iter().filter(|hook| hook.url_variables["path"] == "second");
        assert_eq!(rotated.count(), 3);
    });
}
