//! This test shows what the operator does with a URL that GitLab would store and could never deliver to.

use serde_json::json;
use testbed::api_server::Cascade;
use testbed::kubernetes::secret_ref;

use super::fixture::{NEVER, SECOND, settings, with_fleet};
use crate::simulation::reference_model::{id_of, reason, text};

#[test]
fn a_variable_that_spoils_the_url_stalls_the_webhook_which_can_still_be_deleted() {
    with_fleet(20, async |fleet| {
        let variable = json!({"name": "path", "valueFrom": secret_ref("ci", "token")});
        let spec = json!({"url": "https://ci.test/{path}", "urlVariables": [variable]});
        fleet.add_webhook("a/ci", "acme/shop", settings(NEVER, spec));
        fleet.start();
        fleet.settle().await;
        let hooks = fleet.hooks("acme/shop");

        fleet.set_secret("a", "ci", "s3cr3t|va1ue");
        let webhook = || fleet.get(&id_of("a/ci"));
        fleet.until("the webhook stalls", SECOND, || reason(&webhook()) == "InvalidSpec").await;
        let message = text(&webhook()["status"]["conditions"][0]["message"]).to_owned();
        assert!(message.contains("urlVariables[path]") && !message.contains("s3cr3t"), "{message}");
        assert_eq!(fleet.hooks("acme/shop"), hooks);

        fleet.servers.api.lock().delete(&id_of("a/ci"), Cascade::Background).unwrap();
        fleet.until("the hook is deleted", SECOND, || fleet.hooks("acme/shop").is_empty()).await;
    });
}
