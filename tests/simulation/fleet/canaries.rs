//! These tests show that with `canaries`, an edit of a Set's template reaches the rest only after it has worked on a few.

use serde_json::{Value, json};

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::set_fixture::{message, set_id};
use crate::simulation::reference_model::WEBHOOKS;
use crate::simulation::workload::manifests;

/// Starts a Set whose hooks are named `old` and the project's path, and are tested after each change.
async fn start_with(fleet: &Fleet, projects: usize, canaries: Value) {
    let template = json!({"name": "old $(project.path)", "delivery": {"testOnChange": "push"}});
    fleet.add_set(projects, "1m", settings(NEVER, template));
    fleet.edit_the_set(json!({"canaries": canaries}));
    fleet.start();
    fleet.until_the_set_is("Synced").await;
    fleet.settle().await;
}

fn rename_hooks(fleet: &Fleet, word: &str) {
    fleet.edit_the_template(json!({"name": format!("{word} $(project.path)")}));
}

fn hook_names(fleet: &Fleet, word: &str) -> Vec<String> {
    let gitlab = fleet.servers.gitlab.state();
    let names = gitlab.all_hooks().map(|hook| hook.text("name").to_owned());
    let mut names = Vec::from_iter(names.filter(|name| name.starts_with(word)));
    names.sort();
    names
}

fn receiver_answers(fleet: &Fleet, status: u16) {
    *fleet.servers.receiver_status.lock() = status;
}

#[test]
fn an_edit_stays_with_the_same_canaries_until_a_delivery_arrives() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 6, json!(2)).await;
        receiver_answers(fleet, 500);
        rename_hooks(fleet, "bad");
        let set = fleet.the_set_stays("CanariesFailing").await;
        assert!(message(&set).starts_with("2 of 2 canaries fail") && message(&set).contains("many/p0"));
        assert_eq!(hook_names(fleet, "bad"), ["bad many/p0", "bad many/p1"]);
        assert_eq!(fleet.metric("glhook_canaries_failing", "").await, 1.0);

        fleet.start();
        rename_hooks(fleet, "new");
        fleet.the_set_stays("CanariesFailing").await;
        assert_eq!(hook_names(fleet, "new"), ["new many/p0", "new many/p1"]);
        assert_eq!(hook_names(fleet, "old").len(), 4);

        receiver_answers(fleet, 200);
        assert!(fleet.until_the_set_is("Synced").await["status"]["canaries"].is_null());
        assert_eq!(hook_names(fleet, "new").len(), 6);
    });
}

#[test]
fn a_revert_reaches_the_canaries_at_once_and_no_other_hook() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 3, json!(2)).await;
        receiver_answers(fleet, 500);
        rename_hooks(fleet, "bad");
        fleet.the_set_stays("CanariesFailing").await;
        fleet.start();
        rename_hooks(fleet, "old");
        let is_reverted = || hook_names(fleet, "old").len() == 3;
        assert!(fleet.until("the canaries are reverted", SECOND, is_reverted).await < 5 * SECOND);
        let untouched = format!("/projects/{}/hooks/", fleet.add_project("many/p2"));
        let requests = fleet.take_traffic().requests;
        assert!(requests.iter().all(|(_, request)| request.starts_with("GET") || !request.contains(&untouched)));
    });
}

#[test]
fn new_and_renamed_projects_get_the_old_template_while_an_edit_is_held() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 3, Value::Null).await;
        receiver_answers(fleet, 500);
        fleet.edit_the_set(json!({"canaries": 1, "template": {"spec": {"name": "bad $(project.path)"}}}));
        fleet.the_set_stays("CanariesFailing").await;

        // A restore from a backup loses the status.
        fleet.servers.api.lock().update_status(&set_id(), |set| set["status"] = json!({})).unwrap();
        fleet.start();
        fleet.add_project("many/added");
        fleet.servers.gitlab.state().move_project("many/p2", "many/renamed");
        fleet.the_set_stays("CanariesFailing").await;
        assert_eq!(hook_names(fleet, ""), ["bad many/p0", "old many/added", "old many/p1", "old many/renamed"]);
    });
}

#[test]
fn suspend_the_deletion_policy_and_the_connection_never_wait() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 3, json!(1)).await;
        receiver_answers(fleet, 500);
        rename_hooks(fleet, "bad");
        fleet.the_set_stays("CanariesFailing").await;

        fleet.create(manifests::object("GitLabConnection", "a/other", fleet.connection()["spec"].clone()));
        fleet.edit_the_set(json!({"connectionRef": {"name": "other"}}));
        fleet.edit_the_template(json!({"suspend": true, "deletionPolicy": "Orphan"}));
        fleet.the_set_stays("Synced").await;
        for child in fleet.servers.api.lock().list(WEBHOOKS) {
            let spec = &child["spec"];
            let actual = json!([spec["suspend"], spec["deletionPolicy"], spec["connectionRef"]["name"]]);
            assert_eq!(actual, json!([true, "Orphan", "other"]));
        }

        fleet.edit_the_template(json!({"suspend": false}));
        fleet.the_set_stays("CanariesFailing").await;
        assert_eq!(hook_names(fleet, "bad"), ["bad many/p0"]);
    });
}

#[test]
fn switching_canaries_on_or_off_writes_to_no_child() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 3, Value::Null).await;
        let children = || fleet.servers.api.lock().list(WEBHOOKS);
        let before = children();
        for canaries in [json!(5), Value::Null] {
            fleet.edit_the_set(json!({"canaries": canaries}));
            let set = fleet.the_set_stays("Synced").await;
            assert_eq!(set["metadata"]["annotations"]["glhook.dev/stable-template"].is_null(), canaries.is_null());
            assert_eq!(children(), before);
        }
    });
}
