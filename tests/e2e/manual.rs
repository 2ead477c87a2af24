//! Every command of `docs/cli.md`, in its order, as a shell runs it.

use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::json;
use testbed::gitlab::{GitLab, TOKEN, Token};
use testbed::in_repo;
use testbed::process::{Scratch, output};
use testbed::receiver::Receiver;
use testbed::tools::Tool;

use crate::world::{GLHOOK, SHOP};

/// The lines of its `sh` blocks, and those of its CI job that run glhook.
fn commands(page: &str) -> Vec<&str> {
    let in_blocks = page.split("```sh\n").skip(1).flat_map(|rest| rest.lines().take_while(|line| *line != "```"));
    let in_job = page.lines().filter_map(|line| line.strip_prefix("    - ")).filter(|line| line.starts_with("glhook"));
    in_blocks.chain(in_job).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_command_of_the_manual_works() {
    let (gitlab, receiver) = (GitLab::start().await.unwrap(), Receiver::start().await.unwrap());
    gitlab.state().tokens.insert(TOKEN.into(), Token::admin());
    gitlab.state().add_project(SHOP);
    gitlab.state().add_project("acme/cart");
    let hook = gitlab.add_hook("acme/cart", json!({"url": receiver.url(), "name": "ci"}));
    gitlab.push("acme/cart", "main", "1").await;
    let log = testbed::http_client().get(format!("{}/api/v4/projects/acme%2Fcart/hooks/{hook}/events", gitlab.url()));
    let log: serde_json::Value = log.bearer_auth(TOKEN).send().await.unwrap().json().await.unwrap();

    let folder = Scratch::new().unwrap();
    folder.write("bearer.txt", "s3cr3t\n").unwrap();
    let links = [("glhook", GLHOOK.into()), ("kubectl", Tool::Kubectl.path().unwrap()), ("deploy", in_repo("deploy"))];
    for (name, target) in links.into_iter().chain([("webhooks", in_repo("deploy/flux/webhooks"))]) {
        symlink(target, folder.path().join(name)).unwrap();
    }

    let page = std::fs::read_to_string(in_repo("docs/cli.md")).unwrap();
    let page = page.replace("https://gitlab.example.com", gitlab.url()).replace("glpat-...", TOKEN);
    let page = page.replace("4711", &log[0]["id"].to_string());
    let (exports, commands): (Vec<_>, Vec<_>) =
        commands(&page).into_iter().partition(|line| line.starts_with("export "));
    assert!(commands.len() >= 15 && exports.len() == 1);
    for command in commands {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!("{}\n{command}", exports[0])]).current_dir(folder.path()).env_clear();
        let ran = output(shell.env("PATH", folder.path()).env("HOOK_TOKEN", "s3cr3t"), "").unwrap();
        let has_changes = ran.code == Some(2) && command.contains("glhook plan");
        assert!(ran.code == Some(0) || has_changes, "{command}: {ran:?}");
    }
}
