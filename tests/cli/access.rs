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

#[tokio::test(flavor = "multi_thread")]
async fn a_version_that_cannot_be_read_stops_nothing_but_a_gitlab_that_keeps_no_mark() {
    for is_hidden_by_gateway in [false, true] {
        let shell = Shell::new().await;
        match is_hidden_by_gateway {
            true => shell.gitlab.state().settings.gateway.refuses = Some(("/version", Reply::text(403, "Forbidden"))),
            false => shell.set_token(Token::fine_grained()),
        }
        shell.gitlab.state().settings.version = (17, 0);
        for hooks_there in [0, 1] {
            assert!(shell.run("apply -f -", &webhook("ci", json!({})), 1).stderr.contains("needs GitLab 17.1"));
            assert_eq!((shell.gitlab.hooks(SHOP).len(), shell.writes()), (hooks_there, 2 - 2 * hooks_there));
            shell.gitlab.add_hook(SHOP, json!({"url": "https://theirs.test/"}));
        }
        shell.gitlab.state().settings.version = (19, 4);
        shell.run("apply -f -", &webhook("ci", json!({})), 0);
        for command in ["plan -f -", "events acme/shop ci", "import --group acme"] {
            shell.run(command, &webhook("ci", json!({})), 0);
        }
    }
}
