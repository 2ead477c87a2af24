//! Whatever GitLab answers: the right condition, no hot loop, and recovery without help.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::{Fault, GitLab, Reply, TOKEN, error, message as gitlab_message};
use testbed::kubernetes::secret_ref;

use crate::world::*;

/// Errors that echo every secret, as a careless proxy might.
fn echo() -> String {
    format!("bad: {TOKEN} s3cr3t-token Bearer s3cr3t-bearer /hook/s3cr3t-path \u{1b}[2J")
}

async fn recovers_from(fault: Fault, reason: &str, says: &str) {
    let world = World::with_flags(&["--request-timeout=2s"]).await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "2s"}))).await;
    world.wait_for_ready("ci").await;
    world.gitlab.fail(&["/hooks"], fault);
    world.edit("ci", json!({"name": "edited"})).await;
    let object = world.wait_for_webhook_reason("ci", reason).await;
    assert!(message(&object).contains(says), "{}", message(&object));
    assert_eq!(world.wait_for_event(reason).await["type"], "Warning");

    // A try is at most two requests. No machine is slow enough to fail this; only a loop is fast enough.
    let tries = world.wait_for_calls(3).await;
    assert!(tries[2].at - tries[0].at > Duration::from_millis(400), "{tries:?}");

    world.gitlab.heal();
    world.wait_for_ready("ci").await;
    assert_eq!(world.hook().text("name"), "edited");
}

macro_rules! recovers {
    ($($name:ident: $fault:expr => $reason:literal, $says:literal;)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            recovers_from($fault, $reason, $says).await;
        }
    )*};
}

recovers! {
    a_401: Fault::Reply(gitlab_message(401, format!("401 Unauthorized - {}", echo()))) => "Unauthorized", "neither expired nor revoked";
    a_401_from_a_gateway: Fault::Reply(gitlab_message(401, echo())) => "GitLabUnavailable", "a gateway or proxy";
    a_403: Fault::Reply(error(403, "insufficient_scope")) => "Unauthorized", "Maintainer";
    a_404_for_the_project: Fault::Reply(gitlab_message(404, "404 Project Not Found")) => "ProjectNotFound", "is a member";
    a_404_to_a_fine_grained_token: Fault::Reply(gitlab_message(404, "404 Not Found")) => "ProjectNotFound", "is a member";
    a_404_for_the_route: Fault::Reply(error(404, "404 Not Found")) => "Unsupported", "no such endpoint";
    a_404_for_the_record: Fault::Reply(gitlab_message(404, "404 Not found")) => "GitLabUnavailable", "no such hook";
    a_404_from_a_proxy: Fault::Reply(Reply::text(404, echo())) => "GitLabUnavailable", "404 Not Found";
    a_422: Fault::Reply(gitlab_message(422, json!({"token": [echo()]}))) => "InvalidSpec", "token bad: [redacted]";
    a_429: Fault::Reply(Reply::text(429, "Retry later").header("Retry-After", 3)) => "RateLimited", "rate limit";
    a_500: Fault::Reply(gitlab_message(500, echo())) => "GitLabUnavailable", "500 Internal Server Error";
    an_html_page: Fault::Reply(Reply::text(200, format!("<html>{}", echo()))) => "GitLabUnavailable", "not one that GitLab's API gives";
    json_of_another_shape: Fault::Reply(Reply::json(200, json!({"id": echo()}))) => "GitLabUnavailable", "not one that GitLab's API gives";
    a_hang: Fault::Hang => "GitLabUnavailable", "no reply in time";
}

#[tokio::test(flavor = "multi_thread")]
async fn the_token_follows_no_redirect_or_link_elsewhere() {
    let world = World::new().await;
    let elsewhere = format!("{}/api/v4/projects/1/hooks", world.receiver.url());
    world.gitlab.fail(&["/hooks"], Fault::Reply(Reply::text(302, "").header("Location", &elsewhere)));
    world.apply("ci", world.spec()).await;
    assert!(
        message(&world.wait_for_webhook_reason("ci", "GitLabUnavailable").await).contains("redirects are not followed")
    );

    let page = Reply::json(200, json!([]))
        .header("X-Next-Page", 2)
        .header("Link", format!("<{elsewhere}?page=2>; rel=\"next\""));
    let mut replies = vec![page, Reply::text(301, "").header("Location", &elsewhere)];
    world
        .gitlab
        .inject(move |request| request.target.contains("/hooks").then(|| replies.pop()).flatten().map(Fault::Reply));
    world.wait_for_ready("ci").await;
    assert_eq!(world.receiver.received().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_gitlab_or_one_projects_limit_delays_no_other() {
    let hung = GitLab::start().await.unwrap();
    let world = World::with_flags(&["--concurrency=1", "--request-timeout=1h", "--allow-gitlab-url", hung.url()]).await;
    hung.fail(&[], Fault::Hang);
    world.kube.add_connection("hung", hung.url(), TOKEN, 1000).await.unwrap();
    for name in ["hung-1", "hung-2"] {
        world.apply(name, with(world.spec(), json!({"connectionRef": {"name": "hung"}}))).await;
    }
    world.gitlab.state().add_project("acme/limited");
    world.gitlab.state().settings.creations_per_minute = Some(1);
    for (name, reason) in [("first", "Synced"), ("limited", "RateLimited")] {
        world.apply(name, with(world.spec(), json!({"project": "acme/limited"}))).await;
        world.wait_for_webhook_reason(name, reason).await;
    }

    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.gitlab.hooks("acme/limited").len(), 1, "the limit was waited out");
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_with_one_token_keep_within_gitlabs_throttle_together() {
    let world = World::with_flags(&["--concurrency=1"]).await;
    world.gitlab.state().settings.throttle = Some((20, Duration::from_secs(3)));
    world.kube.add_connection("second", world.gitlab.url(), TOKEN, 1000).await.unwrap();
    let names = Vec::from_iter((0..24).map(|number| format!("hook-{number}")));
    for (name, connection) in names.iter().zip(["default", "second"].iter().cycle()) {
        world.apply(name, with(world.spec(), json!({"connectionRef": {"name": connection}}))).await;
    }
    for name in &names {
        world.wait_for_ready(name).await;
    }
    // Only a request that was already on its way can be refused: one of each connection, in each period.
    let refused = world.operator().metric("glhook_gitlab_requests_total", &["429"]).await.unwrap();
    assert!(refused <= 6.0, "{refused} requests were throttled");
    assert_eq!(world.gitlab.hooks(SHOP).len(), names.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gitlab_before_17_1_is_refused_before_any_write() {
    let mut world = World::stopped().await;
    world.gitlab.state().settings.version = (17, 0);
    world.start().await;
    world.apply("ci", world.spec()).await;
    assert!(
        message(&world.wait_for_webhook_reason("ci", "Unsupported").await)
            .contains("needs GitLab 17.1, and this is 17.0.0-ee")
    );
    world.wait_for_reason(CONNECTION, "default", "Unsupported").await;
    assert_eq!(world.gitlab.call_count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_older_gitlab_drops_is_unsupported_and_is_not_written_again() {
    let mut world = World::stopped().await;
    world.gitlab.state().settings.version = (17, 1);
    world.start().await;
    let newer = json!({"interval": "1s", "events": ["push", "milestone"], "signingToken": secret_ref("ci", "signing")});
    world.apply("ci", with(world.full_spec(), newer)).await;
    assert!(
        message(&world.wait_for_webhook_reason("ci", "Unsupported").await)
            .contains("ignores events[milestone], signingToken")
    );
    assert_eq!(methods(&world.wait_for_calls(3).await[..3]), ["GET"; 3]);

    world.edit_and_wait("ci", json!({"events": ["push"], "signingToken": null, "token": null})).await;
    assert_eq!(world.hook().token, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signing_token_that_a_feature_flag_drops_is_unsupported() {
    let world = World::new().await;
    world.gitlab.state().settings.signing_tokens = false;
    world.apply("ci", with(world.spec(), json!({"signingToken": secret_ref("ci", "signing")}))).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "Unsupported").await).contains("ignores signingToken"));
}
