//! A gateway's header is renewed between two checks of a webhook, and whatever calls GitLab next must have the new one.

use serde_json::{Value, json};
use testbed::api_server::Id;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::webhook_helpers::{SHOP, delete, delete_and_wait};
use crate::simulation::reference_model::{CONNECTIONS, id_of};
use crate::simulation::workload::manifests;

const CI: &str = "a/ci";

fn connection() -> Id {
    Id::new(CONNECTIONS, "a", "default")
}

async fn start_behind_gateway(fleet: &Fleet, more: Value) {
    fleet.create(manifests::secret("a", "gate", &[("token", "first-pass".into())]));
    let headers = json!([{"name": "X-Gate", "valueFrom": secret_ref("gate", "token")}]);
    fleet.patch(&connection(), json!({"spec": {"headers": headers}}));
    fleet.servers.gitlab.state().settings.gateway.requires_header = Some(("X-Gate", "first-pass".into()));
    fleet.add_webhook(CI, SHOP, settings(NEVER, more));
    fleet.start();
    fleet.settle().await;
}

async fn renew_header(fleet: &Fleet) {
    fleet.servers.gitlab.state().settings.gateway.requires_header = Some(("X-Gate", "second-pass".into()));
    fleet.set_secret("a", "gate", "second-pass");
    sleep(5 * SECOND).await;
}

#[test]
fn a_deletion_has_the_latest_header_of_a_connection_that_is_gone() {
    let secret = Id::new("secrets", "a", "gate");
    for gone in [vec![secret.clone()], vec![connection(), secret]] {
        with_fleet(20, async |fleet| {
            start_behind_gateway(fleet, json!({})).await;
            renew_header(fleet).await;
            for id in &gone {
                delete(fleet, id);
            }
            sleep(5 * SECOND).await;
            assert!(delete_and_wait(fleet, CI).await <= SECOND);
            assert_eq!(fleet.hooks(SHOP), []);
        });
    }
}

#[test]
fn a_deletion_falls_back_on_what_last_worked_if_the_renewal_was_wrong() {
    for secret in ["gate", "gitlab"] {
        with_fleet(20, async |fleet| {
            start_behind_gateway(fleet, json!({})).await;
            fleet.set_secret("a", secret, "mistyped");
            sleep(5 * SECOND).await;
            delete(fleet, &connection());
            sleep(5 * SECOND).await;
            delete_and_wait(fleet, CI).await;
            assert_eq!(fleet.hooks(SHOP), [], "{secret}");
        });
    }
}

#[test]
fn the_retries_of_a_test_delivery_have_the_latest_header() {
    with_fleet(20, async |fleet| {
        start_behind_gateway(fleet, json!({"delivery": {"testOnChange": "push"}})).await;
        *fleet.servers.receiver_status.lock() = 500;
        fleet.patch(&id_of(CI), json!({"spec": {"url": "https://ci.test/other"}}));
        sleep(30 * SECOND).await;
        assert_eq!(fleet.unready().len(), 1);
        renew_header(fleet).await;
        *fleet.servers.receiver_status.lock() = 200;
        fleet.settle().await;
    });
}
