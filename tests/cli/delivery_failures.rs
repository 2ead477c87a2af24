//! What `test` and `resend` say and do when a delivery fails, or GitLab does not make it.

use serde_json::json;
use testbed::gitlab::{Fault, Queue, Token, message};
use testbed::receiver::{Receiver, Reply};

use crate::deliveries::with_hook;
use crate::shell::*;

/// Makes `count` deliveries fail, and leaves the receiver answering 500.
async fn fail_pushes(shell: &Shell, receiver: &Receiver, count: usize) {
    receiver.answer(500, "");
    for _ in 0..count {
        shell.gitlab.push(SHOP, "main", "1").await;
    }
}

fn resends(shell: &Shell) -> usize {
    shell.gitlab.take_calls().iter().filter(|call| call.request.path().ends_with("/resend")).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_page_that_is_not_utf8_is_a_failed_test() {
    let (shell, receiver) = with_hook(SHOP).await;
    for page in [&b"Erreur d\xe9tect\xe9e"[..], b"\xbf\xc0\xb7\xf9", b"\x95\x5c\"\xe3"] {
        receiver.answer_with(move |_| Reply::bytes(500, page));
        assert!(shell.run("test acme/shop ci", "", 3).stdout.contains("(status 500)"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_that_gitlab_cannot_parse_is_not_quoted() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    for value in ["s3cr3t|va1ue", "s3cr3t-빌드", "a \"b\" s3cr3t"] {
        let url = format!("{}/{{k}}", receiver.url());
        let id = shell.gitlab.add_hook(SHOP, json!({"url": url, "url_variables": [{"key": "k", "value": value}]}));
        assert!(shell.run(&format!("test acme/shop {id}"), "", 3).stdout.contains("percent-encode"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_variable_that_the_receiver_echoes_is_hidden() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    let variables = json!([{"key": "k", "value": "s3cr3t"}]);
    let url = format!("{}/hook/{{k}}", receiver.url());
    shell.gitlab.add_hook(SHOP, json!({"url": url, "name": "ci", "url_variables": variables}));
    receiver.answer_with(|request| Reply::text(404, format!("<pre>Cannot POST {}</pre>", request.target)));
    assert!(shell.run("test acme/shop ci", "", 3).stdout.contains("<pre>Cannot POST [redacted]</pre>"));
    assert_eq!(shell.json("events acme/shop ci", "", 3)[0]["response_body"], "<pre>Cannot POST [redacted]</pre>");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_timeout_is_named() {
    let (shell, receiver) = with_hook(SHOP).await;
    fail_pushes(&shell, &receiver, 1).await;
    shell.gitlab.fail(&["POST"], Fault::Reply(message(422, "Net::ReadTimeout with #<TCPSocket:(closed)>")));
    assert!(shell.run("resend acme/shop ci --failed", "", 3).stdout.contains("no answer within its timeout"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_of_a_group_hook_says_what_is_known_of_the_licence() {
    let (shell, _receiver) = with_hook("acme").await;
    shell.gitlab.state().settings.version = (18, 9);
    assert!(shell.run("test --group acme ci", "", 0).stderr.contains("a test does not prove"));
    shell.set_token(Token::admin());
    assert_eq!(shell.run("test --group acme ci", "", 0).stderr, "");
    shell.gitlab.state().settings.group_hooks_licensed = false;
    assert!(shell.run("test --group acme ci", "", 0).stderr.contains("never fires"));

    // Service Ping can unlock group hooks without a licence.
    let settings = json!({"usage_ping_enabled": true, "usage_ping_features_enabled": true});
    shell.gitlab.fail(&["/application/settings"], Fault::Reply(Reply::json(200, settings)));
    assert!(shell.run("test --group acme ci", "", 0).stderr.contains("a test does not prove"));
}

#[tokio::test(flavor = "multi_thread")]
async fn silent_mode_is_named() {
    let (shell, receiver) = with_hook(SHOP).await;
    fail_pushes(&shell, &receiver, 2).await;
    shell.gitlab.state().settings.silent_mode = true;
    assert!(shell.run("test acme/shop ci", "", 1).stderr.contains("GitLab is in silent mode"));
    assert!(shell.run("resend acme/shop ci --failed", "", 3).stdout.contains("GitLab is in silent mode"));
    assert_eq!(resends(&shell), 1);

    shell.gitlab.state().settings.silent_mode = false;
    receiver.answer(500, "Silent mode enabled");
    assert!(shell.run("test acme/shop ci", "", 3).stdout.contains("(status 500)"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_lags_is_not_taken_for_a_changed_url() {
    let (shell, receiver) = with_hook(SHOP).await;
    fail_pushes(&shell, &receiver, 5).await;
    shell.gitlab.hold(Queue::Logs);
    shell.gitlab.fail(&["/resend"], Fault::Reply(message(422, "end of file reached")));
    let said = shell.run("resend acme/shop ci --failed", "", 3);
    assert!(said.stdout.contains("end of file reached") && !said.stdout.contains("URL"), "{said:?}");
    assert!(said.stderr.contains("4 failed events not tried"), "{said:?}");
    assert_eq!(resends(&shell), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn resends_to_a_receiver_that_is_down_do_not_pause_its_hook() {
    let (shell, receiver) = with_hook(SHOP).await;
    shell.gitlab.state().settings.auto_disabling = true;
    fail_pushes(&shell, &receiver, 2).await;
    assert!(shell.run("resend acme/shop ci --failed", "", 3).stdout.contains("could have GitLab pause"));

    assert!(shell.run("resend acme/shop ci --failed", "", 3).stdout.contains("could have GitLab pause"));
    assert_eq!(resends(&shell), 1);
    assert_eq!(shell.gitlab.hooks(SHOP)[0].alert_status(), "executable");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_without_times_leaves_no_failure_out_and_says_so() {
    let (shell, receiver) = with_hook(SHOP).await;
    shell.gitlab.state().settings.log_has_created_at = false;
    fail_pushes(&shell, &receiver, 2).await;
    receiver.answer(200, "");
    assert!(shell.run("resend acme/shop ci --failed", "", 0).stderr.contains("--since leaves none out"));
    assert_eq!(receiver.accepted().len(), 2);
}
