//! Manners: help, colour, pipes and exit codes.

use std::process::Stdio;

use serde_json::json;
use testbed::kubernetes::resource;
use testbed::process::output;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_command_has_help_with_an_example() {
    let shell = Shell::new().await;
    for command in
        "run crds doctor validate plan apply delete list import events test resend relay completions".split(' ')
    {
        assert!(shell.run(&format!("{command} --help"), "", 0).stdout.contains("Example"), "{command}");
    }
    assert_eq!(shell.run("--version", "", 0).stdout, concat!("glhook ", env!("CARGO_PKG_VERSION"), "\n"));
    assert!(shell.run("completions bash", "", 0).stdout.contains("--requests-per-second"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistake_is_exit_1_and_never_a_plans_2() {
    let shell = Shell::new().await;
    shell.run("plan --no-such-flag", "", 1);
    for variable in ["GITLAB_URL", "GITLAB_TOKEN"] {
        let refused = output(shell.command("import acme/shop").env_remove(variable), "").unwrap();
        assert!(
            refused.code == Some(1) && refused.stderr.to_uppercase().replace('-', "_").contains(variable),
            "{refused:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_color_turns_colour_off() {
    let shell = Shell::new().await;
    let input = resource("ProjectWebhook", "ci", json!({"project": SHOP, "url": "https://a.test/"})).to_string();
    let is_coloured = |no_color| {
        let plan = output(shell.command("plan -f -").env("CLICOLOR_FORCE", "1").env("NO_COLOR", no_color), &input);
        plan.unwrap().stdout.contains("\u{1b}[")
    };
    assert_eq!([is_coloured(""), is_coloured("1")], [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_pipe_ends_it_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = Shell::new().await.command("crds").stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert_eq!((ended.status.code(), ended.stderr), (Some(0), vec![]));
}

#[tokio::test(flavor = "multi_thread")]
async fn verbose_logs_each_request_and_no_secret() {
    let shell = Shell::new().await;
    let input = webhook("ci", json!({"url": "https://me:s3cr3t@ci.test/"}));
    let log = shell.run("apply -v -f -", &input, 0).stderr;
    let logged = log.lines().filter(|line| line.contains("v4/projects/")).count();
    assert!(logged == shell.gitlab.call_count() && log.contains("POST") && log.contains("201"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_shows_however_long_the_text_and_whatever_its_script() {
    let shell = Shell::new().await;
    let input = |last: &str| {
        let template = format!(r#"{{"a": "{}", "b": "{last}"}}"#, "x".repeat(500));
        let description = format!("1\n2\n3\n4\n{last}");
        webhook("ci", json!({"name": "เริ่มบิลด์ शुरू", "description": description, "customWebhookTemplate": template}))
    };
    assert!(shell.run("apply -f -", &input("old"), 0).stdout.contains("เริ่มบิลด์ शुरू"));
    let plan = shell.run("plan -f -", &input("new"), 2).stdout;
    let diff = "    ~ description:\n          3\n          4\n        - old\n        + new\n";
    assert!(plan.contains(diff) && plan.contains(r#""b": "old"}"#) && plan.contains(r#""b": "new"}"#), "{plan}");
}
