use std::time::Duration;

use serde_json::json;

use super::client::{Client, SHOP, gitlab, header};
use crate::gitlab::{Event, ReadOnly};

const HOOKS: &str = "/projects/acme%2Fshop/hooks";

#[tokio::test]
async fn a_read_only_instance_answers_by_content_type() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    for (read_only, status) in [(ReadOnly::Replica, 403), (ReadOnly::Maintenance("Back at noon".into()), 503)] {
        gitlab.state().settings.read_only = Some(read_only);
        client.expect(status, &format!("DELETE {HOOKS}/1"), json!({})).await;
        assert_eq!(client.status(&format!("DELETE {HOOKS}/1")).await, 301);
        client.get(HOOKS).await;
    }
}

#[tokio::test]
async fn silent_mode_sends_and_logs_nothing() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    let hook = gitlab.add_hook(SHOP, json!({"url": "https://ci.test/"}));
    gitlab.state().settings.silent_mode = true;
    assert!(gitlab.queue_event(SHOP, Event::push("main", "1")).hooks.is_empty());
    let refusal = client.expect(422, &format!("POST {HOOKS}/{hook}/test/push_events"), json!(null)).await;
    assert_eq!(refusal["message"], "Silent mode enabled");
    assert_eq!(client.get(&format!("{HOOKS}/{hook}/events")).await, json!([]));
}

#[tokio::test]
async fn only_with_auto_disabling_does_a_success_clear_disabled_until() {
    for auto_disabling in [true, false] {
        let gitlab = gitlab();
        let client = Client::new(&gitlab);
        let hook = gitlab.add_hook(SHOP, json!({"url": "https://ci.test/"}));
        gitlab.state().settings.auto_disabling = auto_disabling;
        gitlab.state().set_disabled_until(hook, jiff::Timestamp::now() + Duration::from_hours(1));
        client.expect(201, &format!("POST {HOOKS}/{hook}/test/push_events"), json!(null)).await;
        let shown = client.get(&format!("{HOOKS}/{hook}")).await;
        assert_eq!(shown["alert_status"], "executable");
        assert_eq!(shown["disabled_until"].is_null(), auto_disabling);
    }
}

#[tokio::test]
async fn the_throttle_scales_only_its_limit_to_a_minute() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    gitlab.state().settings.throttle = Some((7200, Duration::from_hours(1)));
    let reply = client.send("GET /version", json!(null)).await;
    assert_eq!(header(&reply, "RateLimit-Limit"), Some("120"));
    assert_eq!(header(&reply, "RateLimit-Remaining"), Some("7199"));

    gitlab.state().settings.version = (18, 5);
    assert_eq!(header(&client.send("GET /version", json!(null)).await, "RateLimit-Limit"), None);
}
