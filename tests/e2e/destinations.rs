//! A grant's `destinations`, as an administrator writes them and a tenant meets them.

use serde_json::{Value, json};
use testbed::kubernetes::{resource, secret_ref};

use crate::cluster_connections::tenant;
use crate::world::*;

fn grants(destinations: Value) -> Value {
    json!([{"namespaces": ["test-*"], "paths": ["acme/**"], "destinations": destinations}])
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_from_a_secret_is_held_to_the_grant() {
    let (_turn, world) = tenant(grants(json!(["https://*.acme.example"]))).await;
    let set_destinations = async |destinations| {
        world.kube.patch(CLUSTER_CONNECTION, "default", json!({"spec": {"grants": grants(destinations)}})).await
    };
    for (destinations, expected) in [
        (json!([]), "at least 1"),
        (json!(["*.acme.example"]), "must start with http"),
        (json!(["https://ci.acme.example/hook"]), "no path"),
        (json!(["https://*acme.example"]), "whole labels"),
        (json!(["https://ci.acme.example:70000"]), "should match"),
    ] {
        let error = format!("{:#}", set_destinations(destinations).await.unwrap_err());
        assert!(error.contains(expected), "{error}");
    }

    // No event fires in this test, so the simulator calls none of these hosts.
    world.set_secret("ci", "host", "s3cr3t.other.example/").await;
    let variables = json!([{"name": "h", "valueFrom": secret_ref("ci", "host")}]);
    let spec =
        json!({"url": "https://{h}.acme.example/x", "urlVariables": variables, "events": ["confidential_issues"]});
    world.kube.apply(&resource(WEBHOOK, "ci", with(world.spec(), spec))).await.unwrap();
    let refused = world.wait_for_webhook_reason("ci", "NotPermitted").await;
    assert!(message(&refused).contains("destinations") && !message(&refused).contains("other.example"));
    world.wait_for_event("NotPermitted").await;
    assert_eq!(world.gitlab.hooks(SHOP), []);

    world.set_secret("ci", "host", "ci").await;
    world.wait_for_ready("ci").await;
    world.set_secret("ci", "host", "s3cr3t.other.example#").await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    assert_eq!(world.hook().effective_url().unwrap(), "https://ci.acme.example/x");

    world.set_secret("ci", "host", "ci").await;
    world.wait_for_ready("ci").await;
    set_destinations(json!(["https://cd.acme.example"])).await.unwrap();
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    world.delete_and_wait("ci").await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
}
