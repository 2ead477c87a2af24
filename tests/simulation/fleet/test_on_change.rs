//! These tests check when a passed test still counts after the API token has changed.

use serde_json::json;
use testbed::api_server::Id;
use testbed::gitlab::Token;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::one_hook::{MINUTE, with_one_hook};
use crate::simulation::workload::manifests;

#[test]
fn a_test_outlasts_a_new_api_token_only_if_the_hook_is_known_to_be_unchanged() {
    let token = secret_ref("gitlab", "hook");
    for (hook_token, hook_secret, restarts, tests) in [
        (&token, "first-secret", false, 0),
        (&token, "second-secret", false, 1),
        (&token, "second-secret", true, 1),
        (&json!(null), "first-secret", true, 0),
    ] {
        with_one_hook(json!({}), async |hook| {
            let set_secret = |values: &[(&str, String)]| {
                hook.fleet.patch(&Id::new("secrets", "a", "gitlab"), manifests::secret("a", "gitlab", values));
            };
            set_secret(&[("hook", "first-secret".into())]);
            hook.edit(json!({"token": hook_token, "delivery": {"testOnChange": "push"}}));
            hook.fleet.settle().await;

            hook.fleet.servers.gitlab.state().tokens.insert("glpat-second".into(), Token::default());
            set_secret(&[("token", "glpat-second".into()), ("hook", hook_secret.into())]);
            if restarts {
                hook.fleet.start();
            }
            sleep(MINUTE).await;
            assert_eq!(hook.requests("/test/"), tests, "{hook_token} {hook_secret} {restarts}");
            assert_eq!(hook.condition("Ready")["status"], "True");
        });
    }
}
