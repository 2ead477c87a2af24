//! Signals, closed pipes and rate limits: what is said, and what is left undone.

use std::time::Duration;

use anyhow::Context;
use serde_json::json;
use testbed::gitlab::{Fault, Reply};
use testbed::process::Process;
use testbed::wait_for;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn after_a_signal_all_that_was_written_has_been_printed() {
    for (signal, code) in [("INT", 130), ("TERM", 143)] {
        let shell = Shell::new().await;
        let input =
            ["a", "b", "stuck", "never"].map(|name| webhook(name, json!({"url": format!("https://{name}.test/")})));
        shell.folder.write("all.json", input.concat()).unwrap();
        shell.gitlab.inject(|request| request.body.contains("stuck").then_some(Fault::CommitThenHang));
        let log = shell.folder.path().join("log");
        let mut apply = Process::spawn(&mut shell.command("apply -f all.json --concurrency 1"), log).unwrap();
        let third_hook = async || shell.gitlab.hooks(SHOP).get(2).cloned().context("too few hooks");
        wait_for(Duration::from_secs(60), third_hook).await.unwrap();

        apply.signal(signal).unwrap();
        assert_eq!(apply.wait_for_exit().await.unwrap().code(), Some(code));
        for says in
            ["create ProjectWebhook default/a", "create ProjectWebhook default/b", "may or may not", "1 not begun"]
        {
            assert!(apply.log().contains(says), "{}", apply.log());
        }
        assert_eq!(shell.gitlab.hooks(SHOP).len(), 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reading_stops_when_nobody_reads_the_output() {
    const PROJECTS: usize = 300;
    let shell = Shell::new().await;
    for path in (0..PROJECTS).map(|number| format!("acme/p{number:03}")) {
        shell.gitlab.state().add_project(&path);
        shell.gitlab.add_hook(&path, json!({"url": "https://a.test/"}));
    }
    for command in ["import", "list"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = shell.command(&format!("{command} --group acme --requests-per-second 1000"));
        assert!(command.stdout(writer).output().unwrap().status.success());
        assert!(shell.gitlab.take_calls().len() < PROJECTS / 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wait_for_a_rate_limit_is_told() {
    for limit in [Reply::text(429, ""), Reply::json(429, json!({"message": {"error": "Too many requests"}}))] {
        let shell = Shell::new().await;
        shell.gitlab.fail_once("POST", Fault::Reply(limit.header("Retry-After", 1)));
        let said = shell.run("apply -f -", &webhook("ci", json!({})), 0).stderr;
        assert_eq!(said, "Waiting 1 s for GitLab's rate limit.\nApplied: 1 created.\n");
    }
}
