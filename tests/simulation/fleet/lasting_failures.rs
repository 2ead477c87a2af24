//! These tests show that work which always fails takes turns with another tenant's routine checks.

use serde_json::json;
use testbed::api_server::Cascade;
use testbed::gitlab::message;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::reference_model::id_of;
use crate::simulation::workload::manifests;

const FAILING: usize = 120;
const SOUND: usize = 40;
/// The requests are counted for over a minute, which is the period of GitLab's limit on lookups of groups.
const INTERVALS: usize = 13;

/// Starts the operator with sound webhooks in the namespace `b`, lets `fail` add failing work to `a`, and asserts that
/// the sound ones get their checks. Those need 8 of the 20 requests a second, which is less than an equal share.
fn assert_checks_go_on(fail: impl AsyncFnOnce(&Fleet)) {
    with_fleet(20, async |fleet| {
        for number in 0..SOUND {
            fleet.add_webhook(&format!("b/h{number}"), &format!("sound/p{number}"), settings("5s", json!({})));
        }
        fleet.start();
        fleet.settle().await;
        let sound_ids = Vec::from_iter((0..SOUND).map(|number| fleet.add_project(&format!("sound/p{number}"))));
        fail(fleet).await;
        sleep(90 * SECOND).await;
        fleet.take_traffic();
        sleep(5 * SECOND * INTERVALS as u32).await;

        let is_check = |line: &str| {
            line.contains("/projects/sound") || sound_ids.iter().any(|id| line.contains(&format!("/projects/{id}/")))
        };
        let requests = fleet.take_traffic().requests;
        let checks = requests.iter().filter(|(_, line)| is_check(line)).count();
        assert!(checks >= SOUND * INTERVALS * 9 / 10, "{checks} of {} checks", SOUND * INTERVALS);
        assert!(requests.len() - checks >= 2 * FAILING, "the failing work is no longer tried");
    });
}

#[test]
fn webhooks_on_missing_projects_take_turns_with_checks() {
    assert_checks_go_on(async |fleet| {
        for number in 0..FAILING {
            let spec = settings("5s", json!({"project": format!("missing/p{number}")}));
            fleet.create(manifests::object("ProjectWebhook", &format!("a/h{number}"), spec));
        }
    });
}

#[test]
fn sets_over_missing_groups_take_turns_with_checks() {
    assert_checks_go_on(async |fleet| {
        for number in 0..FAILING {
            let projects = json!({"group": format!("missing{number}")});
            let spec = json!({"projects": projects, "interval": "5s", "template": {"spec": settings("5s", json!({}))}});
            fleet.create(manifests::object("ProjectWebhookSet", &format!("a/s{number}"), spec));
        }
    });
}

#[test]
fn deletions_that_fail_take_turns_with_checks() {
    assert_checks_go_on(async |fleet| {
        fleet.add_webhooks(FAILING, &settings("5s", json!({})));
        fleet.settle().await;
        let ids = (0..FAILING).map(|number| fleet.add_project(&format!("acme/p{number}")));
        let paths = Vec::from_iter(ids.map(|id| format!("/projects/{id}/")));
        fleet.inject_faults(move |request| {
            let fails = paths.iter().any(|path| request.target.contains(path));
            fails.then(|| InjectedFault::Reply(message(500, "500 Internal Server Error")))
        });
        for number in 0..FAILING {
            fleet.servers.api.lock().delete(&id_of(&format!("a/h{number}")), Cascade::Background).unwrap();
        }
    });
}
