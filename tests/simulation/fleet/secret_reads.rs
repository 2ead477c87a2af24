//! These tests count how often the operator reads a Secret.

use std::time::Duration;

use serde_json::json;
use testbed::api_server::Id;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::observed_api;
use crate::simulation::reference_model::id_of;
use crate::simulation::workload::manifests;

const HOOKS: usize = 100;

fn add_webhook(fleet: &Fleet, number: usize, secret: &str, key: &str) {
    let header = json!({"token": null, "customHeaders": [{"name": "X-Key", "valueFrom": secret_ref(secret, key)}]});
    fleet.add_webhook(&format!("a/h{number}"), &format!("acme/p{number}"), settings(NEVER, header));
}

fn header(fleet: &Fleet, number: usize) -> String {
    fleet.hooks(&format!("acme/p{number}"))[0].custom_headers["X-Key"].clone()
}

#[test]
fn a_secret_with_a_key_for_each_hook_is_read_once_for_many_hooks() {
    with_fleet(1000, async |fleet| {
        let keys = Vec::from_iter((0..HOOKS).map(|number| format!("k{number}")));
        let values = Vec::from_iter(keys.iter().map(|key| (key.as_str(), format!("value-of-{key}"))));
        fleet.create(manifests::secret("a", "keys", &values));
        let calls = observed_api::start(fleet, |_, _| Duration::ZERO);
        for (number, key) in keys.iter().enumerate() {
            add_webhook(fleet, number, "keys", key);
            sleep(SECOND / 20).await;
        }
        fleet.settle().await;
        let reads = calls.lock().secret_reads();
        assert!(reads <= HOOKS / 5, "{reads}");
        for (number, (_, value)) in values.iter().enumerate() {
            assert_eq!(header(fleet, number), *value);
        }

        for number in 1..HOOKS {
            fleet.patch(&id_of(&format!("a/h{number}")), json!({"spec": {"customHeaders": null}}));
            fleet.patch(&id_of("a/h0"), json!({"spec": {"name": format!("edit {number}")}}));
            sleep(SECOND / 20).await;
        }
        fleet.settle().await;
        assert_eq!(calls.lock().secret_reads(), reads, "the keys that are still named need no read");
    });
}

#[test]
fn a_new_list_of_secrets_has_only_those_read_again_that_have_changed() {
    with_fleet(1000, async |fleet| {
        for number in 0..10 {
            let name = format!("s{number}");
            fleet.create(manifests::secret("a", &name, &[("token", "first".into())]));
            add_webhook(fleet, number, &name, "token");
        }
        // Each list of Secrets is slow, so that there is time to change some while no watch is open.
        let is_list = |line: &str| line.contains("/v1/secrets?");
        let calls = observed_api::start(fleet, |line, _| u32::from(line.contains("/v1/secrets?")) * 5 * SECOND);
        fleet.settle().await;
        add_webhook(fleet, 10, "late", "token");
        add_webhook(fleet, 11, "never", "token");
        sleep(SECOND).await;
        calls.lock().lines.clear();
        calls.lock().watches_to_expire = 1;
        fleet.until("Secrets are listed", SECOND / 10, || calls.lock().lines.iter().any(|line| is_list(line))).await;
        fleet.set_secret("a", "s0", "second");
        fleet.servers.api.lock().erase(&Id::new("secrets", "a", "s1"));
        fleet.create(manifests::secret("a", "late", &[("token", "third".into())]));
        sleep(20 * SECOND).await;

        assert_eq!([header(fleet, 0), header(fleet, 10)], ["second", "third"]);
        let unready = Vec::from_iter(fleet.unready().iter().map(|webhook| webhook["metadata"]["name"].clone()));
        assert_eq!(unready, ["h1", "h11"]);
        assert_eq!(calls.lock().secret_reads(), 3);
    });
}
