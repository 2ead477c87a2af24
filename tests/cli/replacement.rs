//! `apply` retires a hook that another replaces, so that what GitLab has queued for it still arrives.

use std::time::Duration;

use anyhow::ensure;
use serde_json::json;
use testbed::gitlab::{Event, JobOutcome, Queue};
use testbed::process::Process;
use testbed::wait_for;

use crate::shell::*;

fn with_variable(name: &str, value: &str) -> String {
    let url = format!("http://127.0.0.1:1/{name}/{{k}}");
    webhook(name, json!({"url": url, "urlVariables": [{"name": "k", "value": value}]}))
}

/// Starts an `apply` with a drain period of an hour, and stops it with a signal once it has begun to wait.
async fn interrupt_the_wait(shell: &Shell, flags: &str, input: &str) -> String {
    shell.folder.write("input.json", input).unwrap();
    let mut command = shell.command(&format!("apply -f input.json{flags}"));
    command.env("GLHOOK_DRAIN_PERIOD", "1h");
    let mut apply = Process::spawn(&mut command, shell.folder.path().join("log")).unwrap();
    let has_finished_writing = async || {
        ensure!(apply.log().contains("Waiting") || apply.log().contains("Applied"), "{}", apply.log());
        Ok(())
    };
    wait_for(Duration::from_secs(60), has_finished_writing).await.unwrap();
    assert!(apply.log().contains("Waiting"), "{}", apply.log());
    apply.signal("INT").unwrap();
    assert_eq!(apply.wait_for_exit().await.unwrap().code(), Some(130));
    apply.log()
}

fn retired(shell: &Shell, project: &str) -> Vec<bool> {
    let listed = shell.json(&format!("list {project}"), "", 0);
    listed["hooks"].as_array().unwrap().iter().map(|hook| hook["retired"] == true).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn apply_waits_once_for_all_hooks_and_then_deletes_them() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &(with_variable("a", "1") + &with_variable("b", "1")), 0);
    let rotated = with_variable("a", "2") + &with_variable("b", "2");
    let said = shell.run("apply -f - --drain-period 1s", &rotated, 0).stderr;
    assert_eq!(said.matches("Waiting").count(), 1, "{said}");
    assert!(said.contains("2 retired hooks") && said.ends_with("Applied: 2 replaced.\n"), "{said}");
    assert_eq!(retired(&shell, SHOP), [false, false]);
    shell.run("plan -f -", &rotated, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queued_delivery_arrives_and_the_next_apply_finishes_an_interrupted_wait() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &with_variable("ci", "1"), 0);
    shell.gitlab.hold(Queue::Deliveries);
    shell.gitlab.queue_event(SHOP, Event::push("main", "commit"));

    let rotated = with_variable("ci", "2");
    let said = interrupt_the_wait(&shell, "", &rotated).await;
    assert!(said.contains("replace ProjectWebhook default/ci") && said.contains("again"), "{said}");
    shell.gitlab.release(Queue::Deliveries);
    shell.gitlab.deliveries_done().await;
    let outcome = shell.gitlab.take_finished_jobs().remove(0).outcome;
    assert!(matches!(&outcome, JobOutcome::Sent(sent) if sent.url.ends_with("/ci/1")), "{outcome:?}");

    assert_eq!(retired(&shell, SHOP), [true, false]);
    assert_eq!(shell.run("import acme/shop", "", 0).stdout, "");
    shell.run("events acme/shop ci", "", 0);
    shell.run("plan -f - --drain-period 1h", &rotated, 0);
    assert_eq!(shell.json("apply -f -", &rotated, 0)["summary"]["delete"], 1);
    assert_eq!(retired(&shell, SHOP), [false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn prune_retires_the_hook_of_an_object_that_moved_or_was_renamed() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    let at = |name, project, host| webhook(name, json!({"project": project, "url": format!("https://{host}.test/")}));
    shell.run("apply -f -", &at("moves", SHOP, "a"), 0);
    shell.run("apply -f -", &at("old-name", SHOP, "b"), 0);
    shell.run("apply -f -", &at("goes", SHOP, "c"), 0);

    let input = at("moves", "acme/cart", "a") + &at("new-name", SHOP, "b");
    let said = interrupt_the_wait(&shell, " --prune", &input).await;
    assert!(said.contains("2 created, 1 deleted.") && said.contains("still has 2 retired hooks"), "{said}");
    assert_eq!(retired(&shell, SHOP), [true, true, false]);
    shell.run("apply -f - --prune", &input, 0);
    assert_eq!(retired(&shell, SHOP), [false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn delete_orphans_the_working_hook_and_not_the_retired_one() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &with_variable("ci", "1"), 0);
    interrupt_the_wait(&shell, "", &with_variable("ci", "2")).await;
    shell.run("delete -f -", &webhook("ci", json!({"deletionPolicy": "Orphan"})), 0);
    let [hook] = &shell.gitlab.hooks(SHOP)[..] else { panic!("not one hook is left") };
    assert_eq!(hook.url_variables["k"], "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn prune_keeps_the_hook_of_a_renamed_object_whose_new_hook_was_refused() {
    let shell = Shell::new().await;
    shell.gitlab.state().settings.hooks_per_project = 2;
    let sibling = webhook("chat", json!({"url": "https://chat.test/"}));
    shell.run("apply -f -", &(webhook("old-name", json!({})) + &sibling), 0);
    let hooks = shell.gitlab.hooks(SHOP);
    shell.run("apply -f - --prune", &(webhook("new-name", json!({})) + &sibling), 1);
    assert_eq!(shell.gitlab.hooks(SHOP), hooks);
}
