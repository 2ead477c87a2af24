//! Which unmarked hooks `pruneUnmanaged` spares for other objects, and what it costs to find out.

use serde_json::{Value, json};
use testbed::gitlab::{TOKEN, Token};
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::ADDRESS;
use crate::simulation::workload::manifests;

const SHOP: &str = "acme/shop";
const STRAY: &str = "https://old.test/shop/key";

/// Returns the settings of a hook that adopts, and whose `url` has the variable `v`.
fn adopting(url: &str, more: Value) -> Value {
    let variables = json!([{"name": "v", "value": "value"}]);
    let mut settings = settings(NEVER, json!({"url": url, "urlVariables": variables, "onConflict": "Adopt"}));
    manifests::merge(&mut settings, &more);
    settings
}

fn add_suspended_adopter(fleet: &Fleet, subject: &str, project: impl Into<Value>, url: &str) {
    let spec = adopting(url, json!({"project": project.into(), "suspend": true}));
    fleet.create(manifests::object("ProjectWebhook", subject, spec));
}

/// Starts a webhook that prunes the shop, and tells whether the unmarked hook there is left.
async fn is_spared(fleet: &Fleet) -> bool {
    fleet.servers.gitlab.add_hook(SHOP, json!({"url": STRAY}));
    fleet.add_webhook("a/pruner", SHOP, settings(NEVER, json!({"pruneUnmanaged": true})));
    fleet.start();
    let is_ready = || fleet.unready().iter().all(|webhook| webhook["metadata"]["name"] != "pruner");
    fleet.until("the pruner is Ready", SECOND, is_ready).await;
    fleet.hooks(SHOP).iter().any(|hook| hook.url == STRAY)
}

/// Runs `scenario` with a third namespace, `c`, whose own connection has `token` if there is one.
fn with_third_namespace(token: Option<&str>, scenario: impl AsyncFnOnce(&Fleet)) {
    with_fleet(1000, async |fleet| {
        fleet.add_project(SHOP);
        let developer = Token { developer: true, ..Token::default() };
        fleet.servers.gitlab.state().tokens.insert("glpat-developer".into(), developer);
        fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "c"}}));
        if let Some(token) = token {
            fleet.create(manifests::secret("c", "gitlab", &[("token", token.into())]));
            let spec = json!({"url": ADDRESS, "token": secret_ref("gitlab", "token")});
            fleet.create(manifests::object("GitLabConnection", "c/default", spec));
        }
        scenario(fleet).await;
    });
}

#[test]
fn another_namespace_has_a_claim_only_with_access_to_the_project() {
    for (token, holds) in
        [(None, false), (Some("glpat-made-up"), false), (Some("glpat-developer"), false), (Some(TOKEN), true)]
    {
        with_third_namespace(token, async |fleet| {
            let template = json!({"spec": adopting("https://{v}", json!({}))});
            let spec = json!({"projects": {"all": true}, "suspend": true, "template": template});
            fleet.create(manifests::object("ProjectWebhookSet", "c/set", spec));
            assert_eq!(is_spared(fleet).await, holds, "a Set with {token:?}");
        });
        with_third_namespace(token, async |fleet| {
            add_suspended_adopter(fleet, "c/here", SHOP, "https://{v}");
            // These are more than GitLab is asked about, which must not spare the hook either.
            for number in 0..30 {
                add_suspended_adopter(fleet, &format!("c/h{number}"), format!("other/p{number}"), "https://{v}");
            }
            assert_eq!(is_spared(fleet).await, holds, "webhooks with {token:?}");
        });
    }
}

#[test]
fn the_pruners_own_namespace_has_a_claim_before_its_connection_exists() {
    with_fleet(1000, async |fleet| {
        fleet.add_project(SHOP);
        let spec = adopting("https://{v}", json!({"project": SHOP, "connectionRef": {"name": "to-come"}}));
        fleet.create(manifests::object("ProjectWebhook", "a/adopter", spec));
        assert!(is_spared(fleet).await);
    });
}

#[test]
fn an_adopter_is_found_among_many_by_its_id_its_path_or_an_old_path() {
    for (reference, holds) in [("id", true), ("ACME/Shop", true), ("acme/old", true), ("acme/cart", false)] {
        with_fleet(1000, async |fleet| {
            let id = fleet.add_project("acme/old");
            fleet.servers.gitlab.state().move_project("acme/old", SHOP);
            fleet.add_project("acme/cart");
            for number in 0..200 {
                let url = format!("https://old.test/{{v}}/p{number}");
                add_suspended_adopter(fleet, &format!("a/h{number}"), format!("acme/p{number}"), &url);
            }
            let project = if reference == "id" { json!(id) } else { json!(reference) };
            add_suspended_adopter(fleet, "a/last", project, "https://OLD.test/{v}/key");
            assert_eq!(is_spared(fleet).await, holds, "{reference}");
        });
    }
}

/// Moves `hooks` projects to glhook, each with an old hook to prune, and returns the requests that this takes. With
/// `--nocapture`, it shows the operator's time.
fn requests_to_move_in(hooks: usize, is_set: bool, old_url: &str) -> usize {
    let mut requests = 0;
    with_fleet(1_000_000, async |fleet| {
        let settings = adopting("https://ci.test/{v}", json!({"pruneUnmanaged": true}));
        let group = if is_set { "many" } else { "acme" };
        if is_set {
            fleet.add_set(hooks, NEVER, settings);
        } else {
            fleet.add_webhooks(hooks, &settings);
        }
        for number in 0..hooks {
            fleet.servers.gitlab.add_hook(&format!("{group}/p{number}"), json!({"url": old_url}));
        }
        fleet.start();
        sleep(10 * SECOND).await;
        requests = fleet.settle().await.requests.len();
        let gitlab = fleet.servers.gitlab.state();
        assert_eq!(gitlab.all_hooks().filter(|hook| hook.url == "https://ci.test/{v}").count(), hooks);
        assert_eq!(gitlab.hook_count(), hooks);
        println!("{hooks} hooks, Set: {is_set}, {old_url}: {requests} requests, {:?}", fleet.busy.get());
    });
    requests
}

#[test]
fn the_requests_for_a_hook_do_not_grow_with_the_hooks_that_wait_to_adopt() {
    let hooks = std::env::var("GLHOOK_FLEET").map_or(20, |hooks| hooks.parse().unwrap());
    for (is_set, old_url) in [(false, "https://old.test/"), (true, "https://old.test/"), (true, "https://ci.test/old")]
    {
        let few = requests_to_move_in(hooks, is_set, old_url);
        let many = requests_to_move_in(4 * hooks, is_set, old_url);
        assert!(many <= 4 * few + hooks, "{few} and {many} requests");
    }
}
