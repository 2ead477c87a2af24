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
