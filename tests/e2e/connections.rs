//! Reaching GitLab: status, addresses, TLS, gateways and proxies.

use serde_json::json;
use testbed::gitlab::{GitLab, TOKEN, Token};
use testbed::kubernetes::{secret, secret_ref};
use testbed::process::free_port;
use testbed::tls::Authority;

use crate::world::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_reports_on_its_token() {
    let world = World::new().await;
    world.gitlab.state().tokens.extend([
        ("glpat-expiring".into(), Token { expires_at: Some("2031-01-02".into()), ..Token::default() }),
        ("glpat-revoked".into(), Token { revoked: true, ..Token::default() }),
        ("glpat-oauth".into(), Token { oauth: true, ..Token::default() }),
    ]);
    world.set_secret("default", "token", "glpat-expiring").await;
    let status = world
        .wait_for_object(CONNECTION, "default", |object| object["status"]["tokenExpiresAt"] == "2031-01-02")
        .await["status"]
        .take();
    assert_eq!([&status["version"], &status["user"]], ["19.4.0-ee", "glhook-bot"]);

    for (token, reason) in
        [("glpat-revoked", "Unauthorized"), ("glpat- spaced", "InvalidSpec"), ("glpat-oauth", "Connected")]
    {
        world.set_secret("default", "token", token).await;
        world.wait_for_reason(CONNECTION, "default", reason).await;
    }
    assert!(world.object(CONNECTION, "default").await["status"]["tokenExpiresAt"].is_null());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fine_grained_token_needs_no_right_to_the_version() {
    let world = world_with_a_fine_grained_token().await;
    assert!(world.wait_for_reason(CONNECTION, "default", "Connected").await["status"]["version"].is_null());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_project_does_not_block_deletion_under_a_fine_grained_token() {
    let world = world_with_a_fine_grained_token().await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s", "delivery": {"monitor": true}}))).await;
    world.wait_for_ready("ci").await;
    world.gitlab.state().delete_project(SHOP);
    world.wait_for_webhook_reason("ci", "ProjectNotFound").await;
    world.delete_and_wait("ci").await;
    world.wait_for_event("HookLeftBehind").await;
}

async fn world_with_a_fine_grained_token() -> World {
    let mut world = World::stopped().await;
    world.gitlab.state().tokens.insert(TOKEN.into(), Token::fine_grained());
    world.add_flags(&["--deletion-grace=1s"]);
    world.start().await;
    world
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_connection_under_a_sub_path_is_picked_up() {
    let mut world = World::stopped().await;
    let url = format!("{}/gitlab", world.gitlab.url());
    world.gitlab.state().settings.relative_root = "/gitlab".into();
    world.add_flags(&["--allow-gitlab-url", &url]);
    world.start().await;
    world.apply("ci", with(world.spec(), json!({"connectionRef": {"name": "late"}}))).await;
    world.wait_for_webhook_reason("ci", "ConnectionNotFound").await;
    world.kube.add_connection("late", &format!("{url}/api/v4/"), TOKEN, 20).await.unwrap();
    world.wait_for_ready("ci").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_private_ca_is_trusted_once_it_is_named() {
    let (gitlab, certificate) = GitLab::start_with_private_ca().await.unwrap();
    let mut world = World::on(SHARED_CLUSTER.clone(), gitlab).await;
    world.start().await;
    world.apply("ci", world.spec()).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "GitLabUnavailable").await).contains("certificate"));

    let key = json!({"name": "ca", "key": "ca.crt"});
    world.kube.patch(CONNECTION, "default", json!({"spec": {"caBundle": {"configMapKeyRef": key}}})).await.unwrap();
    world.wait_for_webhook_reason("ci", "ConfigMapNotFound").await;
    for (pem, reason) in [("not a certificate", "InvalidSpec"), (&certificate, "Synced")] {
        world
            .kube
            .apply(
                &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "ca"}, "data": {"ca.crt": pem}}),
            )
            .await
            .unwrap();
        world.wait_for_webhook_reason("ci", reason).await;
    }
    world.kube.apply(&secret("ca", json!({"ca.crt": certificate}))).await.unwrap();
    world
        .kube
        .patch(CONNECTION, "default", json!({"spec": {"caBundle": {"configMapKeyRef": null, "secretKeyRef": key}}}))
        .await
        .unwrap();
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_go_through_the_proxy() {
    // Nothing listens at the connection's address, and the simulator answers as the proxy.
    let (mut world, url) = (World::stopped().await, format!("http://127.0.0.1:{}", free_port().unwrap()));
    world.add_flags(&["--allow-gitlab-url", &url]);
    world.operator_command.env.push(("HTTP_PROXY".into(), world.gitlab.url().into()));
    world.kube.add_connection("default", &url, TOKEN, 20).await.unwrap();
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.gitlab.calls()[0].request.header("Host"), url.strip_prefix("http://"));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_allowed_gitlabs_are_called() {
    let world = World::new().await;
    world.kube.add_connection("elsewhere", world.receiver.url(), TOKEN, 20).await.unwrap();
    let refused = world.wait_for_reason(CONNECTION, "elsewhere", "NotPermitted").await;
    assert!(message(&refused).contains(world.gitlab.url()));

    // A whole reconcile on the allowed connection gives a wrong call the time to arrive.
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.receiver.received().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_selected_secrets_are_read() {
    let world = World::with_flags(&["--secret-selector=glhook.dev/readable=true"]).await;
    world.apply("ci", world.spec()).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "SecretNotFound").await).contains("glhook.dev/readable=true"));
    for (label, reason) in [("true", "Synced"), ("false", "SecretNotFound")] {
        let labels = json!({"metadata": {"labels": {"glhook.dev/readable": label}}});
        world.kube.patch("Secret", "default", labels).await.unwrap();
        world.wait_for_webhook_reason("ci", reason).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotated_client_certificate_is_used_by_its_own_connection_only() {
    let (trusted, other) = (Authority::new().unwrap(), Authority::new().unwrap());
    let (gitlab, _) = GitLab::start_with_mutual_tls(&trusted).await.unwrap();
    let mut world = World::on(SHARED_CLUSTER.clone(), gitlab).await;
    let tls = json!({"clientCertificate": {"secretName": "mtls"}, "insecureSkipVerify": true});
    world.kube.patch(CONNECTION, "default", json!({"spec": tls})).await.unwrap();
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_webhook_reason("ci", "SecretNotFound").await;
    for (authority, reason) in [(&trusted, "Connected"), (&other, "GitLabUnavailable"), (&trusted, "Connected")] {
        let [certificate, key] = authority.issue().unwrap();
        world.kube.apply(&secret("mtls", json!({"tls.crt": certificate, "tls.key": key}))).await.unwrap();
        assert_eq!(world.wait_for_reason(CONNECTION, "default", reason).await["status"]["insecureSkipVerify"], true);
    }
    world.wait_for_ready("ci").await;

    for lacking in ["clientCertificate", "insecureSkipVerify"] {
        let (name, spec) = (lacking.to_lowercase(), with(tls.clone(), json!({lacking: null})));
        world.kube.add_connection(&name, world.gitlab.url(), TOKEN, 1000).await.unwrap();
        world.kube.patch(CONNECTION, &name, json!({"spec": spec})).await.unwrap();
        assert!(world.wait_for_reason(CONNECTION, &name, "GitLabUnavailable").await["status"]["version"].is_null());
    }
    world.kube.patch(CONNECTION, "default", json!({"spec": {"insecureSkipVerify": false}})).await.unwrap();
    assert!(
        world.wait_for_reason(CONNECTION, "default", "GitLabUnavailable").await["status"]["insecureSkipVerify"]
            .is_null()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotated_gateway_header_is_used_by_its_own_connection_only() {
    let mut world = World::stopped().await;
    let require =
        |world: &World, value| world.gitlab.state().settings.gateway.requires_header = Some(("Authorization", value));
    require(&world, "Basic s3cr3t-bearer".into());
    let headers = json!([{"name": "Authorization", "prefix": "Basic ", "valueFrom": secret_ref("ci", "bearer")}]);
    world.kube.patch(CONNECTION, "default", json!({"spec": {"headers": headers}})).await.unwrap();
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    world.kube.add_connection("bare", world.gitlab.url(), TOKEN, 1000).await.unwrap();
    assert!(world.wait_for_reason(CONNECTION, "bare", "GitLabUnavailable").await["status"]["version"].is_null());

    require(&world, "Basic s3cr3t-next".into());
    world.edit("ci", json!({"name": "edited"})).await;
    world.wait_for_webhook_reason("ci", "GitLabUnavailable").await;
    world.set_secret("ci", "bearer", "s3cr3t-next\n").await;
    world.wait_for_ready("ci").await;
    assert_eq!((world.hook().text("name"), world.hook().custom_headers.len()), ("edited", 0));
}
