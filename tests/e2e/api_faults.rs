//! An API server that is busy, silent or behind.

use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;
use testbed::api_proxy::{ApiFault, ApiProxy};

use crate::world::*;

async fn wait_for_faults(proxy: &ApiProxy, count: usize) {
    wait_until(async || proxy.faulted().len().checked_sub(count).context("too few requests")).await;
}

/// Asserts that the tries are no closer together than the 3 s of `ApiFault::Throttle(3)`.
async fn wait_for_three_spaced_tries(proxy: &ApiProxy) {
    wait_for_faults(proxy, 3).await;
    let tries = proxy.faulted();
    assert!(tries.windows(2).all(|pair| pair[1].1 - pair[0].1 >= Duration::from_secs(3)), "{tries:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_throttled_status_write_keeps_to_retry_after_without_calling_gitlab_again() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    proxy.fail(&["PATCH", "/ci/status"], usize::MAX, ApiFault::Throttle(3));
    world.apply("ci", world.spec()).await;
    wait_for_three_spaced_tries(&proxy).await;
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET", "POST"]);

    proxy.heal();
    world.wait_for_ready("ci").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_throttled_write_of_the_finalizer_keeps_to_retry_after_without_calling_gitlab_again() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    proxy.fail(&["PATCH", "/ci?"], usize::MAX, ApiFault::Throttle(3));
    world.apply("ci", world.spec()).await;
    wait_for_three_spaced_tries(&proxy).await;
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET"]);

    proxy.heal();
    world.wait_for_ready("ci").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_throttled_removal_of_the_finalizer_keeps_to_retry_after_without_calling_gitlab_again() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    proxy.fail(&["PATCH", "/ci?"], usize::MAX, ApiFault::Throttle(3));
    world.gitlab.take_calls();
    world.kube.delete(WEBHOOK, "ci").await.unwrap();
    wait_for_three_spaced_tries(&proxy).await;
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET", "DELETE"]);

    proxy.heal();
    world.wait_for_deletion(WEBHOOK, "ci").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_status_write_before_a_replacement_keeps_to_an_earlier_retry_after() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    proxy.fail(&["PATCH", "/ci/status"], usize::MAX, ApiFault::Throttle(3));
    world.edit("ci", json!({"name": "reported late"})).await;
    wait_for_faults(&proxy, 1).await;
    world.edit("ci", json!({"url": "https://new.test/"})).await;
    wait_for_three_spaced_tries(&proxy).await;

    proxy.heal();
    world.wait_for_ready("ci").await;
    assert_eq!(world.hook().url, "https://new.test/");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_whose_status_is_throttled_asks_gitlab_once() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    proxy.fail(&["PATCH", "/gitlabconnections/"], 3, ApiFault::Throttle(1));
    world.start().await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    assert_eq!(world.operator().metric("glhook_gitlab_requests_total", &[]).await.unwrap(), 3.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conflict_reads_the_object_again_and_does_not_wait_for_the_watch() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    let late = json!({"token": testbed::kubernetes::secret_ref("ci", "late")});
    world.apply("ci", with(world.spec(), late)).await;
    world.wait_for_webhook_reason("ci", "SecretNotFound").await;

    proxy.hold_watches_of("projectwebhooks");
    world.edit("ci", json!({"name": "unseen"})).await;
    world.set_secret("ci", "late", "s3cr3t-late").await;
    world.wait_for_ready("ci").await;
    assert_eq!((methods(&world.gitlab.calls()), world.hook().text("name")), (vec!["GET", "GET", "POST"], "unseen"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_with_no_reply_is_tried_again() {
    assert_recovers_from_no_reply(&["/projectwebhooks?", "limit=1000"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_with_no_reply_is_tried_again() {
    assert_recovers_from_no_reply(&["/projectwebhooks?", "watch=true"]).await;
}

async fn assert_recovers_from_no_reply(request: &'static [&'static str]) {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    proxy.fail(request, 1, ApiFault::Hang);
    world.operator = Some(world.operator_command.spawn().unwrap());
    wait_for_faults(&proxy, 1).await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_start_waits_for_a_server_that_is_busy() {
    let (mut world, proxy) = World::behind_proxy(&["--selector=!ignored"]).await;
    proxy.fail(&["/groupwebhooks?", "labelSelector"], 3, ApiFault::Throttle(1));
    world.start().await;
    assert_eq!(proxy.faulted().len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_stays_leader_when_one_read_of_its_lease_is_lost() {
    assert_stays_leader_without_reply_to(&["GET", "/leases/"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_stays_leader_when_one_write_of_its_lease_is_lost() {
    assert_stays_leader_without_reply_to(&["PUT", "/leases/"]).await;
}

async fn assert_stays_leader_without_reply_to(request: &'static [&'static str]) {
    /// With the default Lease, a leader steps down 10 s after its last renewal.
    const PAST_RENEW_DEADLINE: Duration = Duration::from_secs(11);
    let (mut world, proxy) = World::behind_proxy(&["--leader-elect"]).await;
    world.start().await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    proxy.fail(request, 1, ApiFault::Hang);
    wait_for_faults(&proxy, 1).await;
    let (_, lost_at) = proxy.faulted()[0];
    let renewals = || proxy.count_forwarded(&["PUT", "/leases/"]);
    let renewals_before = renewals();
    wait_until(async || {
        ensure!(renewals() > renewals_before, "it has not renewed the Lease since");
        ensure!(lost_at.elapsed() > PAST_RENEW_DEADLINE, "too early to tell");
        Ok(())
    })
    .await;
    assert_eq!(world.operator().process.log().matches("leading").count(), 1);
    assert!(world.operator().is_leader().await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_touched_secret_puts_no_overdue_check_ahead_of_an_edit() {
    let world = World::with_flags(&["--concurrency=2"]).await;
    let names = Vec::from_iter((0..40).map(|number| format!("hook-{number}")));
    for name in &names {
        world.apply(name, with(world.full_spec(), json!({"interval": "1s"}))).await;
    }
    world.apply("other", world.spec()).await;
    wait_until(async || world.gitlab.hooks(SHOP).len().checked_sub(names.len() + 1).context("too few hooks")).await;
    world.wait_for_ready("other").await;
    world.kube.patch(CONNECTION, "default", json!({"spec": {"requestsPerSecond": 2}})).await.unwrap();
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.wait_for_calls(6).await;

    world.kube.patch("Secret", "ci", json!({"metadata": {"annotations": {"touched": "now"}}})).await.unwrap();
    world.wait_for_calls(2).await;
    let calls = world.edit_and_wait("other", json!({"name": "edited"})).await;
    assert!(calls.iter().position(|call| call.is_write()).unwrap() < names.len() / 2, "{:?}", methods(&calls));
}
