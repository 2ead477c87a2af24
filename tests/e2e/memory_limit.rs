//! The operator under the chart's memory limit, beside the worst that the CRDs admit and that a GitLab can send.

use std::time::Duration;

use anyhow::ensure;
use serde_json::{Value, json};
use testbed::gitlab::{Fault, GitLab, Reply, Request, TOKEN};
use testbed::in_repo;
use testbed::kubernetes::resource;
use testbed::operator::{Operator, OperatorCommand};

use crate::world::*;

const LARGEST_SETS: usize = 6;
/// Each of the largest Sets matches these projects, and not the shop.
const MATCHED: [&str; 2] = ["acme/heavy-1", "acme/heavy-2"];
/// This is the default `--concurrency`, so every worker of a connection has a reply to read.
const WEBHOOKS_PER_LIST: usize = 16;
const ENDLESS_SETS: usize = 12;
const MONITORED: usize = 8;
const DELIVERIES: usize = 20;
/// The CRDs count characters, and this one takes four bytes.
const WIDE: &str = "🦊";

#[tokio::test(flavor = "multi_thread")]
async fn the_worst_inputs_together_fit_the_charts_memory_limit() {
    let mut world = World::stopped().await;
    world.add_flags(&["--leader-elect"]);
    world.operator_command.env.push(("RUST_LOG".into(), "info".into()));

    for project in MATCHED {
        world.gitlab.state().add_project(project);
    }
    for number in 0..LARGEST_SETS {
        world.kube.apply(&resource(SET, &format!("largest-{number}"), largest_set(number))).await.unwrap();
    }

    let endless = add_gitlab(&mut world, "endless", WEBHOOKS_PER_LIST, json!({})).await;
    endless.inject(|request| request.path().ends_with("/hooks").then(|| endless_hooks(request)));
    let huge = add_gitlab(&mut world, "huge", WEBHOOKS_PER_LIST, json!({})).await;
    let huge_list = json!([{"id": 1, "url": "https://ci.test/", "description": "x".repeat(10 << 20)}]);
    huge.fail(&["/hooks"], Fault::Reply(Reply::json(200, huge_list)));
    let logs = add_gitlab(&mut world, "logs", MONITORED, json!({"delivery": {"monitor": true}})).await;
    logs.serve_failed_pushes(DELIVERIES, 1_000_000);

    let projects = add_gitlab(&mut world, "projects", 0, json!({})).await;
    projects.inject(|request| request.path().ends_with("/projects").then(|| endless_projects(request)));
    let template = json!({"spec": {"url": "https://ci.test/"}});
    let spec = json!({"connectionRef": {"name": "projects"}, "projects": {"group": "acme"}, "template": template});
    for number in 0..ENDLESS_SETS {
        world.kube.apply(&resource(SET, &format!("endless-{number}"), spec.clone())).await.unwrap();
    }

    let mut operator = with_memory_limit(&world.operator_command, charts_limit_kib()).start().await.unwrap();
    let all_is_dealt_with = async {
        world.apply("ordinary", world.full_spec()).await;
        world.wait_for_ready("ordinary").await;
        for number in 0..LARGEST_SETS {
            world.wait_for_reason(SET, &format!("largest-{number}"), "Synced").await;
        }
        for gitlab in ["endless", "huge"] {
            // Each GitLab's first webhook to fail shows that the reply was read, and the others may wait behind it.
            wait_until(async || {
                let webhooks = world.kube.list(WEBHOOK).await?;
                let mut own = webhooks.iter().filter(|webhook| webhook["spec"]["connectionRef"]["name"] == gitlab);
                ensure!(
                    own.any(|webhook| webhook["status"].to_string().contains("too large")),
                    "{gitlab} is not refused"
                );
                Ok(())
            })
            .await;
        }
        for number in 0..MONITORED {
            let is_counted = |webhook: &Value| webhook["status"]["delivery"]["consecutiveFailures"] == DELIVERIES;
            world.wait_for_object(WEBHOOK, &format!("logs-{number}"), is_counted).await;
        }
        for number in 0..ENDLESS_SETS {
            let is_given_up = |set: &Value| set["status"].to_string().contains("projects than");
            world.wait_for_object(SET, &format!("endless-{number}"), is_given_up).await;
        }
    };
    tokio::select! {
        () = all_is_dealt_with => {}
        () = wait_for_exit(&mut operator) => panic!("the operator has died:\n{}", operator.process.log()),
    }

    assert_eq!(world.gitlab.state().hook_count(), LARGEST_SETS * MATCHED.len() + 1);
    assert!(operator.is_leader().await.unwrap());
    assert_eq!(operator.process.log().lines().find(|line| line.contains("lost the lease")), None);
    world.operator = Some(operator);
}

fn charts_limit_kib() -> usize {
    let values = std::fs::read_to_string(in_repo("deploy/helm/glhook/values.yaml")).unwrap();
    let values: Value = serde_yaml::from_str(&values).unwrap();
    let limit = values["resources"]["limits"]["memory"].as_str().unwrap();
    limit.strip_suffix("Mi").unwrap().parse::<usize>().unwrap() * 1024
}

/// Limits the data segment, which needs no privilege, unlike a cgroup. Linux counts all private writable memory towards
/// it, touched or not, but not the program's code. An allocation beyond it aborts the operator.
fn with_memory_limit(command: &OperatorCommand, kib: usize) -> OperatorCommand {
    let script = format!(r#"ulimit -d {kib} && exec "$0" "$@""#);
    let mut args = vec!["-c".into(), script, GLHOOK.into()];
    args.extend(command.args.clone());
    OperatorCommand { binary: "/bin/sh".into(), args, ..command.clone() }
}

async fn wait_for_exit(operator: &mut Operator) {
    while operator.process.is_running() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Starts a GitLab with a connection called `name`, and applies webhooks `name-0` and so on, each on its own project.
async fn add_gitlab(world: &mut World, name: &str, webhooks: usize, settings: Value) -> GitLab {
    let gitlab = GitLab::start().await.unwrap();
    gitlab.state().add_project(SHOP);
    world.add_flags(&["--allow-gitlab-url", gitlab.url()]);
    world.kube.add_connection(name, gitlab.url(), TOKEN, 1000).await.unwrap();
    for number in 0..webhooks {
        let project = format!("acme/p{number}");
        gitlab.state().add_project(&project);
        let spec = with(world.spec(), json!({"project": project, "connectionRef": {"name": name}}));
        world.apply(&format!("{name}-{number}"), with(spec, settings.clone())).await;
    }
    gitlab
}

/// Answers with a page of 2.5 MB, which is within the limit for one reply, and says that there is another.
fn endless_page(request: &Request, item: impl Fn(u64, &str) -> Value) -> Fault {
    let page: u64 = request.query("page").unwrap().parse().unwrap();
    let filler = "x".repeat(25_000);
    let items = (page * 100..(page + 1) * 100).map(|id| item(id, &filler));
    Fault::Reply(Reply::json(200, items.collect()).header("X-Next-Page", page + 1))
}

fn endless_hooks(request: &Request) -> Fault {
    endless_page(request, |id, filler| json!({"id": id, "url": "https://ci.test/", "description": filler}))
}

fn endless_projects(request: &Request) -> Fault {
    endless_page(
        request,
        |id, filler| json!({"id": id, "path_with_namespace": format!("acme/p{id}"), "name": filler[..5000]}),
    )
}

/// Returns the spec of a Set in which the globs and the template have the most that the CRD admits.
fn largest_set(set: usize) -> Value {
    let first = set * 200;
    let mut include = Vec::from_iter((first..first + 99).map(worst_glob));
    include.push(format!("{:*<1024}", "acme/heavy-"));
    let exclude = Vec::from_iter((first + 100..first + 200).map(worst_glob));

    let twenty = |value: String| {
        Vec::from_iter((0..20).map(|number| json!({"name": format!("{number:a>255}"), "value": value})))
    };
    let variables = twenty("v".repeat(2048));
    let placeholders = variables.iter().map(|variable| format!("/{{{}}}", variable["name"].as_str().unwrap()));
    let url = format!("https://ci.test/{set}{}/", String::from_iter(placeholders));
    let template = json!({
        "url": format!("{url:u<8192}"),
        "name": WIDE.repeat(255),
        "description": WIDE.repeat(1200),
        "customWebhookTemplate": json!({"a": WIDE.repeat(4096 - r#"{"a":""}"#.len())}).to_string(),
        "customHeaders": twenty(WIDE.repeat(2048)),
        "urlVariables": variables,
        "interval": "1000h",
    });
    let projects = json!({"group": "acme", "include": include, "exclude": exclude});
    json!({"projects": projects, "interval": "1000h", "template": {"spec": template}})
}

/// Returns a glob of 1,024 characters that is costly to compile or to match. It matches no project here, because none
/// has an `h` after a `y`. All its required letters are in the matched paths, so they do not rule it out beforehand.
fn worst_glob(number: usize) -> String {
    let body = match number % 7 {
        0 => "a/".repeat(500),
        1 => "{a*,*e,**/}".repeat(90),
        2 => format!("**/{{{}}}", "*a*e*,".repeat(165)),
        3 => "{a,".repeat(99) + &"*?".repeat(300) + &"}".repeat(99),
        4 => "[!a-z]*".repeat(142),
        5 => "**/*/".repeat(200),
        _ => format!("**/{{a,{}}}", WIDE.repeat(990)),
    };
    format!("{:*<1024}", format!("{body}*y*h{{*,{number}}}"))
}
