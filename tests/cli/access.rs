//! GitLab as people run it: behind gateways, with fine-grained tokens, and with certificates of its own.

use serde_json::json;
use testbed::gitlab::{GitLab, Reply, Token, message};
use testbed::rcgen;
use testbed::receiver::Receiver;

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

#[tokio::test(flavor = "multi_thread")]
async fn a_self_signed_certificate_is_trusted_while_valid_and_for_its_own_names() {
    struct Case {
        host: &'static str,
        expires_in_year: i32,
        is_in_bundle: bool,
        complaint: Option<&'static str>,
    }
    let trusted = Case { host: "127.0.0.1", expires_in_year: 4096, is_in_bundle: true, complaint: None };
    let (_, unrelated) = GitLab::start_with_private_ca().await.unwrap();
    for Case { host, expires_in_year, is_in_bundle, complaint } in [
        Case { host: "other.test", complaint: Some("not valid for name"), ..trusted },
        Case { expires_in_year: 2020, complaint: Some("expired"), ..trusted },
        Case { is_in_bundle: false, complaint: Some("certificate"), ..trusted },
        trusted,
    ] {
        let mut description = rcgen::CertificateParams::new([host.to_owned()]).unwrap();
        description.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        description.not_after = rcgen::date_time_ymd(expires_in_year, 1, 1);
        let (gitlab, own) = GitLab::start_with_certificate(description).await.unwrap();
        let shell = Shell::on(gitlab);
        shell.folder.write("ca.pem", unrelated.clone() + if is_in_bundle { &own } else { "" }).unwrap();
        let applied = shell.run("apply -f - --ca-file ca.pem", &webhook("ci", json!({})), complaint.is_some().into());
        assert!(applied.stderr.contains(complaint.unwrap_or("1 created")), "{applied:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_post_has_a_length() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    shell.gitlab.state().settings.gateway.requires_length = true;
    shell.run("apply -f -", &webhook("ci", json!({"url": receiver.url()})), 0);
    shell.run("test acme/shop ci", "", 0);
    shell.run(&format!("resend acme/shop ci {}", shell.json("events acme/shop ci", "", 0)[0]["id"]), "", 0);
    assert_eq!(receiver.accepted().len(), 2);
}
