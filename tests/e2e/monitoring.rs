//! The alerts and the dashboard against the metrics that are served.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;
use testbed::gitlab::TOKEN;
use testbed::in_repo;

use crate::world::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_metric_in_the_alerts_the_dashboard_and_the_docs_is_served() {
    let mut world = World::stopped().await;
    world.gitlab.state().settings.throttle = Some((2000, Duration::from_secs(60)));
    world.gitlab.state().tokens.get_mut(TOKEN).unwrap().expires_at = Some("2031-01-02".into());
    world.start().await;
    world.apply("unique-name", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("unique-name").await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.by_hand("PUT", "", json!({"name": "theirs"}));
    world.wait_for_event("DriftRepaired").await;

    let metrics = world.operator().get("/metrics").await.unwrap();
    let served: BTreeSet<_> = metrics.lines().filter_map(|line| line.split(['{', ' ']).next()).collect();
    let name = regex::Regex::new(r"\b(glhook|controller_runtime|leader_election)_[a-z_]+").unwrap();
    for file in ["deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json", "docs/operations.md"] {
        let text = std::fs::read_to_string(in_repo(file)).unwrap();
        let named: BTreeSet<_> = name.find_iter(&text).map(|found| found.as_str()).collect();
        let is_served = |name: &&str| served.contains(name) || served.contains(&*format!("{name}_bucket"));
        assert!(
            named.len() >= 5 && named.iter().all(is_served),
            "{file} names {named:?}, and these are served: {served:?}"
        );
    }
    assert!(!metrics.contains("unique-name") && !metrics.contains(SHOP));

    let value = async |name, labels| world.operator().metric(name, labels).await.unwrap();
    assert_eq!(value("glhook_token_expiry_timestamp_seconds", &[]).await, 1_925_078_400.0);
    assert_eq!(value("glhook_drift_repairs_total", &[]).await, 1.0);
    assert_eq!(value("glhook_gitlab_requests_total", &["POST", "201"]).await, 1.0);
    assert_eq!(value("glhook_objects", &["\"ProjectWebhook\"", "\"Ready\"", "\"True\""]).await, 1.0);
    assert!((1900.0..2000.0).contains(&value("glhook_gitlab_budget_remaining", &[]).await));
}
