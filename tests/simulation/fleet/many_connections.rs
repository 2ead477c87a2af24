//! These tests show that the calls in flight are bounded for the whole process, however many connections there are, and
//! that those who use up their share of a bound hold up nobody else.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::TOKEN;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::observed_api;
use super::servers::{ADDRESS, InjectedFault};
use crate::simulation::test_env::ADDRESSES;
use crate::simulation::workload::manifests;

const RATE: u32 = 1_000_000;
const HOOKS_PER_CONNECTION: usize = 5;
/// The operator makes 40 calls for objects, 8 for Secrets and 2 for Events at a time, beside the one for its Lease.
const MOST_API_CALLS: usize = 51;
/// One GitLab gets at most half of the process's 256 workers.
const MOST_GITLAB_REQUESTS: usize = 128;

/// Creates a connection with new webhooks, whose projects are in `group`.
fn add_connection(fleet: &Fleet, namespace: &str, name: &str, url: &str, group: &str) {
    fleet.create(manifests::secret(namespace, name, &[("token", TOKEN.into())]));
    let spec = json!({"url": url, "token": secret_ref(name, "token"), "requestsPerSecond": RATE});
    fleet.create(manifests::object("GitLabConnection", &format!("{namespace}/{name}"), spec));
    for number in 0..HOOKS_PER_CONNECTION {
        let settings = settings(NEVER, json!({"token": null, "connectionRef": {"name": name}}));
        let project = format!("{group}/{namespace}-{name}-{number}");
        fleet.add_webhook(&format!("{namespace}/{name}-{number}"), &project, settings);
    }
}

fn add_tenants(fleet: &Fleet, count: usize, url: &str, group: &str) {
    for number in 0..count {
        let namespace = format!("t{number}");
        fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}}));
        add_connection(fleet, &namespace, "own", url, group);
    }
}

fn add_lone_webhook(fleet: &Fleet) {
    fleet.add_webhook("a/lone", "acme/lone", settings(NEVER, json!({})));
}

fn is_lone_webhook_ready(fleet: &Fleet) -> bool {
    let webhook = fleet.get(&crate::simulation::reference_model::id_of("a/lone"));
    webhook["status"]["observedGeneration"] == webhook["metadata"]["generation"]
}

#[test]
fn a_busy_api_server_gets_few_calls_at_a_time_and_a_lone_edit_is_among_the_first() {
    const TENANTS: usize = 300;
    with_fleet(RATE, async |fleet| {
        add_lone_webhook(fleet);
        // The API server is short of processor time, so each call slows all others down.
        let calls = observed_api::start(fleet, |_, in_flight| Duration::from_millis(10) * in_flight as u32);
        fleet.settle().await;
        add_tenants(fleet, TENANTS, ADDRESS, "acme");
        let hook_count = || fleet.servers.gitlab.state().hook_count();
        let is_flooded = || hook_count() > 200 || calls.lock().most_in_flight > MOST_API_CALLS;
        fleet.until("the tenants are being served", SECOND / 10, is_flooded).await;
        assert!(calls.lock().most_in_flight <= MOST_API_CALLS, "{}", calls.lock().most_in_flight);

        let before_edit = hook_count();
        fleet.edit("a/lone");
        fleet.until("the edit is reported", SECOND / 10, || is_lone_webhook_ready(fleet)).await;
        assert!(fleet.is_edited("acme/lone"));
        assert!(hook_count() - before_edit <= MOST_GITLAB_REQUESTS, "{}", hook_count() - before_edit);

        fleet.settle().await;
        let calls = calls.lock();
        assert_eq!(hook_count(), TENANTS * HOOKS_PER_CONNECTION + 1);
        assert!(calls.most_in_flight <= MOST_API_CALLS, "{}", calls.most_in_flight);
        let is_first_list = |line: &&String| line.contains("/projectwebhooks?") && line.contains("limit=1000");
        assert_eq!(calls.lines.iter().filter(is_first_list).count(), 1, "each term begins with such a list");
    });
}

#[test]
fn a_namespace_whose_writes_hang_leaves_calls_for_the_others() {
    with_fleet(RATE, async |fleet| {
        add_lone_webhook(fleet);
        let hangs_in_b = |line: &str, _| {
            let hangs = line.starts_with("PATCH") && line.contains("/namespaces/b/projectwebhooks");
            if hangs { 3600 * SECOND } else { Duration::ZERO }
        };
        let calls = observed_api::start(fleet, hangs_in_b);
        fleet.settle().await;
        for number in 0..30 {
            add_connection(fleet, "b", &format!("c{number}"), ADDRESS, "acme");
        }
        sleep(2 * SECOND).await;
        let hanging_writes = || calls.lock().lines.iter().filter(|line| !hangs_in_b(line, 0).is_zero()).count();
        let before_edit = hanging_writes();
        assert!((1..MOST_API_CALLS / 2).contains(&before_edit), "{before_edit}");

        fleet.edit("a/lone");
        fleet.until("the edit is reported", SECOND / 10, || is_lone_webhook_ready(fleet)).await;
        assert_eq!(hanging_writes(), before_edit, "the edit has waited for a write to time out");
    });
}

#[test]
fn connections_that_hang_get_few_requests_at_a_time_and_delay_no_other() {
    fn add_connections(fleet: &Fleet, namespace: &str, url: impl Fn(usize) -> String) {
        for number in 0..100 {
            add_connection(fleet, namespace, &format!("c{number}"), &url(number), "hanging");
        }
    }
    type AddHanging = fn(&Fleet);
    let cases: [(&str, AddHanging); 4] = [
        ("many tenants of another GitLab", |fleet| add_tenants(fleet, 300, ADDRESSES[1], "hanging")),
        ("the same tenant, on another GitLab", |fleet| add_connections(fleet, "a", |_| ADDRESSES[1].into())),
        ("another tenant of the same GitLab", |fleet| add_connections(fleet, "b", |_| ADDRESS.into())),
        ("another tenant with many GitLabs", |fleet| {
            // The simulated network takes every address to be as long as the first.
            let width = ADDRESS.len() - "https://g.test".len();
            add_connections(fleet, "b", |number| format!("https://g{number:0width$}.test"));
        }),
    ];
    for (case, add_hanging) in cases {
        with_fleet(RATE, async |fleet| {
            add_lone_webhook(fleet);
            fleet.start();
            fleet.settle().await;
            fleet.inject_faults(|request| request.target.contains("hanging").then_some(InjectedFault::NoReply));
            add_hanging(fleet);
            sleep(5 * SECOND).await;
            let take_hanging =
                || fleet.take_traffic().requests.iter().filter(|(_, line)| line.contains("hanging")).count();
            let hanging = take_hanging();
            assert!((1..=MOST_GITLAB_REQUESTS).contains(&hanging), "{case}: {hanging}");

            fleet.edit("a/lone");
            fleet.until("the edit is applied", SECOND / 10, || fleet.is_edited("acme/lone")).await;
            assert_eq!(take_hanging(), 0, "{case}: the edit has waited for a request to time out");
        });
    }
}
