//! These tests show that the work queue is fair: bulk changes do not starve a single edit.

use serde_json::json;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::workload::manifests;

const HOOKS: usize = 300;
const RATE: u32 = 20;
/// At most this many requests may be sent before a single edit is applied, including the edit's own two.
const A_FEW_REQUESTS: usize = 8;

fn rotate_one_secret(fleet: &Fleet) {
    fleet.set_secret("a", "ci", "second");
}

fn rotate_every_secret(fleet: &Fleet) {
    (0..HOOKS).for_each(|number| fleet.set_secret("a", &format!("s{number}"), "second"));
}

fn edit_all(fleet: &Fleet) {
    (0..HOOKS).for_each(|number| fleet.edit(&format!("a/h{number}")));
}

fn create_as_many(fleet: &Fleet) {
    for number in 0..HOOKS {
        fleet.add_webhook(&format!("a/new{number}"), &format!("acme/p{number}"), settings(NEVER, json!({})));
    }
}

fn add_set(fleet: &Fleet) {
    fleet.add_set(HOOKS, NEVER, settings(NEVER, json!({})));
}

async fn start(fleet: &Fleet) {
    for number in 0..HOOKS {
        let own = format!("s{number}");
        fleet.create(manifests::secret("a", &own, &[("token", "first".into())]));
        let header = json!({"customHeaders": [{"name": "X-Key", "valueFrom": secret_ref(&own, "token")}]});
        fleet.add_webhook(&format!("a/h{number}"), &format!("acme/p{number}"), settings(NEVER, header));
    }
    for namespace in ["a", "b"] {
        let no_token = settings(NEVER, json!({"token": null}));
        fleet.add_webhook(&format!("{namespace}/lone"), &format!("{namespace}/lone"), no_token);
    }
    fleet.start();
    fleet.settle().await;
}

#[test]
fn bulk_work_delays_a_lone_edit_by_a_few_requests_and_gets_the_rest_of_the_budget() {
    for (case, bulk, subject, project) in [
        ("a rotation", rotate_one_secret as fn(&Fleet), "a/lone", "a/lone"),
        ("a rotation that the edited one is part of", rotate_one_secret, "a/h99", "acme/p99"),
        ("many rotations", rotate_every_secret, "a/lone", "a/lone"),
        ("another tenant's edits", edit_all, "b/lone", "b/lone"),
        ("new objects", create_as_many, "a/lone", "a/lone"),
        ("a new Set", add_set, "a/lone", "a/lone"),
    ] {
        with_fleet(RATE, async |fleet| {
            start(fleet).await;
            bulk(fleet);
            sleep(3 * SECOND).await;
            fleet.take_traffic();
            fleet.edit(subject);
            fleet.until("the edit is applied", SECOND / 100, || fleet.is_edited(project)).await;
            let meanwhile = fleet.take_traffic().requests;
            assert!(meanwhile.len() <= A_FEW_REQUESTS, "{case}: {} requests", meanwhile.len());

            sleep(10 * SECOND).await;
            assert!(fleet.take_traffic().requests.len().abs_diff(10 * RATE as usize) <= 1, "{case}");
        });
    }
}

#[test]
fn a_lone_rotation_does_not_wait_for_a_mass_one() {
    with_fleet(RATE, async |fleet| {
        start(fleet).await;
        rotate_one_secret(fleet);
        sleep(3 * SECOND).await;
        fleet.set_secret("a", "s99", "second");
        let is_rotated = || fleet.hooks("acme/p99")[0].custom_headers["X-Key"] == "second";
        assert!(fleet.until("the header is new", SECOND / 100, is_rotated).await < SECOND / 2);
    });
}

#[test]
fn changes_that_hang_hold_no_worker_against_a_lone_edit() {
    with_fleet(RATE, async |fleet| {
        start(fleet).await;
        fleet.inject_faults(|request| {
            (request.method == "PUT" && request.body.contains("X-Key")).then_some(InjectedFault::NoReply)
        });
        rotate_one_secret(fleet);
        sleep(5 * SECOND).await;
        fleet.edit("a/lone");
        assert!(fleet.until("the edit is applied", SECOND / 100, || fleet.is_edited("a/lone")).await < SECOND / 2);
    });
}
