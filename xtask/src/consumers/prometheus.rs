//! The alerts under promtool, and the dashboard on a Prometheus that scrapes two shards.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::TOKEN;
use testbed::kubernetes::resource;
use testbed::process::run as run_command;
use testbed::status::has_reason;
use testbed::{http_client, in_repo, wait_for};

use super::environment::{Environment, SHOP, TIMEOUT, loopback, step};
use super::programs;

const RULES: &str = "deploy/helm/glhook/files/alerts.yaml";
const RULE_TESTS: &str = "tests/monitoring/alerts.yaml";

pub async fn test_rules() -> Result<()> {
    step("each alert fires and clears under promtool", async {
        let [rules, tests] = [RULES, RULE_TESTS].map(|path| std::fs::read_to_string(in_repo(path)));
        let tests = tests?;
        for alert in rules?.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
            for count in ["[value: 0]", "[value: 1]"] {
                ensure!(
                    tests.lines().any(|line| line.contains(alert) && line.contains(count)),
                    "{alert} has no test for {count}"
                );
            }
        }
        run_command(programs::prometheus("promtool")?.args(["test", "rules"]).arg(in_repo(RULE_TESTS)), "").map(drop)
    })
    .await
}

pub async fn run(glhook: &Path) -> Result<()> {
    let mut env = Environment::start(glhook, Cluster::with_glhook()?, "shop").await?;
    let result = scenario(&mut env).await;
    env.finish(result)
}

async fn scenario(env: &mut Environment) -> Result<()> {
    env.gitlab.state().settings.throttle = Some((2000, Duration::from_secs(60)));
    env.gitlab.state().tokens.entry(TOKEN.into()).or_default().expires_at = Some("2099-01-02".into());
    env.kube.add_connection("default", env.gitlab.url(), TOKEN, 1000).await?;
    let mut shards = Vec::new();
    for selector in ["--selector=shard", "--selector=!shard"] {
        shards.push(env.start_operator(&["--leader-elect", selector]).await?);
    }
    leave_a_hook_behind(env).await?;
    let server = Prometheus::start(env, &Vec::from_iter(shards.iter().map(|shard| &*shard.address)))?;
    step("Prometheus reads both shards' metrics", server.wait_for_value("sum(up)", "2")).await?;

    step("every query of the dashboard returns data", async {
        add_failing_hook(env).await?;
        for (_, query) in panels()? {
            wait_for(TIMEOUT, async || server.value(&query).await).await?;
        }
        Ok(())
    })
    .await?;
    step("a connection that two shards use counts once", async {
        server.wait_for_value(r#"count(glhook_objects{kind="GitLabConnection"})"#, "2").await?;
        server
            .wait_for_value(
                &format!(
                    r#"({}) and on (kind) glhook_objects{{kind="GitLabConnection"}}"#,
                    panel("Objects by reason")?
                ),
                "1",
            )
            .await
    })
    .await?;
    step("a hook that was left before the first scrape is an alert", async {
        server.wait_for_value(&panel("Hooks left behind")?, "1").await?;
        server.wait_for_value(r#"count(ALERTS{alertname="GlhookHookLeftBehind", alertstate="firing"})"#, "1").await
    })
    .await?;
    step("a dead shard is an alert, and with none alive 0 replicas work", async {
        shards.pop();
        server.wait_for_value(r#"count(ALERTS{alertname="GlhookHasNoLeader"})"#, "1").await?;
        server.wait_for_value(&panel("Working replicas")?, "1").await?;
        shards.pop();
        server.wait_for_value(&panel("Working replicas")?, "0").await
    })
    .await
}

async fn leave_a_hook_behind(env: &Environment) -> Result<()> {
    env.kube.apply(&resource("ProjectWebhook", "left", json!({"project": SHOP, "url": env.receiver.url()}))).await?;
    env.wait_for_object("ProjectWebhook", "left", |object| has_reason(object, "Synced").is_ok()).await?;
    env.kube.patch("ProjectWebhook", "left", json!({"spec": {"suspend": true}})).await?;
    env.kubectl(&["delete", "-n", &env.kube.namespace, "projectwebhook", "left"], "").map(drop)
}

/// One hook with drift and failing deliveries.
async fn add_failing_hook(env: &Environment) -> Result<()> {
    let spec = json!({"project": SHOP, "url": env.receiver.url(), "interval": "1s", "delivery": {"monitor": true}});
    env.kube.apply(&resource("ProjectWebhook", "ci", spec)).await?;
    let ready = env.wait_for_object("ProjectWebhook", "ci", |object| has_reason(object, "Synced").is_ok()).await?;
    env.receiver.answer(500, "Oops");
    env.gitlab.push(SHOP, "main", "first").await;
    env.gitlab.by_hand("PUT", SHOP, &ready["status"]["hookId"].to_string(), json!({"name": "theirs"}));
    Ok(())
}

/// The title and the query of each, with Grafana's variables filled in.
fn panels() -> Result<Vec<(String, String)>> {
    let dashboard = std::fs::read_to_string(in_repo("deploy/monitoring/dashboard.json"))?;
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "10s").replace("$__range", "6h"))?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let queries = |panel: &Value| {
        let targets = panel["targets"].as_array().into_iter().flatten();
        Vec::from_iter(targets.map(|target| (text(&panel["title"]), text(&target["expr"]))))
    };
    Ok(dashboard["panels"].as_array().context("no panels")?.iter().flat_map(queries).collect())
}

fn panel(wanted: &str) -> Result<String> {
    panels()?.into_iter().find_map(|(title, query)| (title == wanted).then_some(query)).context("no such panel")
}

struct Prometheus {
    address: String,
}

impl Prometheus {
    fn start(env: &mut Environment, targets: &[&str]) -> Result<Self> {
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [in_repo(RULES)],
            "scrape_configs": [{"job_name": "glhook", "static_configs": [{"targets": targets}]}],
        });
        env.folder.write("prometheus.yaml", config.to_string())?;
        let (address, mut server) = (loopback()?, programs::prometheus("prometheus")?);
        server.args(["--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.listen-address", &address]);
        env.spawn("prometheus", &mut server)?;
        Ok(Self { address })
    }

    /// Of the first series that has a number.
    async fn value(&self, query: &str) -> Result<String> {
        let url = url::Url::parse_with_params(&format!("http://{}/api/v1/query", self.address), [("query", query)])?;
        let reply: Value = serde_json::from_str(&http_client().get(url).send().await?.text().await?)?;
        let mut values =
            reply["data"]["result"].as_array().into_iter().flatten().filter_map(|one| one["value"][1].as_str());
        Ok(values.find(|value| *value != "NaN").with_context(|| format!("{query} gives {reply}"))?.into())
    }

    async fn wait_for_value(&self, query: &str, expected: &str) -> Result<()> {
        wait_for(TIMEOUT, async || {
            let value = self.value(query).await?;
            ensure!(value == expected, "{query} is {value}, and not {expected}");
            Ok(())
        })
        .await
    }
}
