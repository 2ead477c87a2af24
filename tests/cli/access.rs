//! GitLab as people run it: behind gateways, with fine-grained tokens, and with certificates of its own.

use serde_json::json;
use testbed::gitlab::{Reply, Token, message};

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_gateways_refusal_is_not_blamed_on_the_token() {
    let shell = Shell::new().await;
    for reply in [Reply::text(401, "<html>Sign in</html>"), message(403, "Forbidden")] {
        shell.gitlab.state().settings.gateway.refuses = Some(("", reply));
        let said = shell.run("plan -f -", &webhook("ci", json!({})), 1).stderr;
        assert!(said.contains("a gateway or proxy") && !said.contains("token"), "{said}");
    }
    shell.gitlab.state().settings.gateway.refuses = None;
    shell.set_token(Token { revoked: true, ..Token::default() });
    assert!(shell.run("plan -f -", &webhook("ci", json!({})), 1).stderr.contains("does not accept the token"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fine_grained_token_is_told_what_it_lacks() {
    let shell = Shell::new().await;
    shell.set_token(Token { grants: Some(&["Metadata: Read", "Webhook: Read"]), ..Token::default() });
    assert!(shell.run("apply -f -", &webhook("ci", json!({})), 1).stderr.contains("[Webhook: Create]"));
    let missing = shell.json("plan -f -", &webhook("ci", json!({"project": "acme/nothing"})), 1);
    assert_eq!(missing["hooks"][0]["error"]["reason"], "ProjectNotFound");
}
