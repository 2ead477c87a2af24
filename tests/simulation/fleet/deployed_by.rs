//! These tests have a Set whose `deployedBy` selects the projects of many Argo CD Applications.

use serde_json::json;
use testbed::api_server::{Cascade, Id};
use testbed::gitlab::Reply;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::{ADDRESS, InjectedFault, Traffic};
use crate::simulation::reference_model::{SETS, reason};
use crate::simulation::workload::manifests;

const APPLICATIONS: usize = 300;
const INTERVAL: u32 = 120;

fn deploy(fleet: &Fleet, name: &str) {
    let spec = json!({"source": {"repoURL": format!("{ADDRESS}/apps/{name}.git")}});
    fleet.create(manifests::object("Application", &format!("a/{name}"), spec));
}

async fn start_following(fleet: &Fleet) -> Traffic {
    let projects = json!({"deployedBy": {"kind": "Application"}});
    let spec = json!({"projects": projects, "interval": format!("{INTERVAL}s"), "template": {"spec": settings(NEVER, json!({}))}});
    fleet.create(manifests::object("ProjectWebhookSet", "a/set", spec));
    fleet.start();
    for number in 0..APPLICATIONS {
        fleet.add_project(&format!("apps/p{number}"));
        deploy(fleet, &format!("p{number}"));
        sleep(SECOND / 50).await;
    }
    fleet.until("each has its hook", SECOND, || fleet.servers.gitlab.state().hook_count() == APPLICATIONS).await;
    fleet.take_traffic()
}

fn look_ups(traffic: &Traffic) -> usize {
    traffic.requests.iter().filter(|(_, request)| request.contains("/projects/apps%2F")).count()
}

#[test]
fn each_repository_costs_one_look_up_an_interval_and_a_new_one_waits_for_none() {
    with_fleet(20, async |fleet| {
        assert_eq!(look_ups(&start_following(fleet).await), APPLICATIONS);
        deploy(fleet, "late");
        sleep(10 * SECOND).await;
        fleet.add_project("apps/late");
        let waited =
            fleet.until("a project that comes later is found", SECOND, || fleet.hooks("apps/late").len() == 1).await;
        assert!(waited < 2 * INTERVAL * SECOND, "{waited:?}");

        fleet.take_traffic();
        fleet.until("a check begins", SECOND / 10, || look_ups(&fleet.servers.traffic.lock()) > 20).await;
        fleet.add_project("apps/new");
        deploy(fleet, "new");
        let waited = fleet.until("the new one has its hook", SECOND / 10, || fleet.hooks("apps/new").len() == 1).await;
        assert!(waited < 2 * SECOND, "{waited:?}");

        fleet.take_traffic();
        sleep(5 * INTERVAL * SECOND).await;
        assert!((4 * APPLICATIONS..6 * APPLICATIONS).contains(&look_ups(&fleet.take_traffic())));
    });
}

#[test]
fn an_outage_costs_no_hook_and_the_watch_ends_with_the_set() {
    with_fleet(1000, async |fleet| {
        start_following(fleet).await;
        fleet.settle().await;
        fleet.inject_faults(|_| Some(InjectedFault::Reply(Reply::text(502, "Bad Gateway"))));
        fleet.start();
        fleet.servers.api.lock().delete(&Id::new("applications", "a", "p0"), Cascade::Background).unwrap();
        sleep(3 * INTERVAL * SECOND).await;
        let during = fleet.take_traffic();
        assert!(during.requests.len() < 100 && during.writes < 5, "{} {:?}", during.writes, during.requests);
        let set = || fleet.get(&Id::new(SETS, "a", "set"));
        assert_eq!(reason(&set()), "Synced");
        fleet.add_project("apps/new");
        deploy(fleet, "new");
        fleet.until("the Set says that work waits", SECOND, || reason(&set()) == "GitLabUnavailable").await;

        fleet.clear_faults();
        fleet.until("the one that is gone loses its hook", SECOND, || fleet.hooks("apps/p0").is_empty()).await;
        assert!(fleet.settle().await.watched.contains("applications"));
        assert_eq!(fleet.servers.gitlab.state().hook_count(), APPLICATIONS);

        fleet.servers.api.lock().delete(&Id::new(SETS, "a", "set"), Cascade::Background).unwrap();
        sleep(60 * SECOND).await;
        fleet.take_traffic();
        sleep(60 * SECOND).await;
        let watched = fleet.take_traffic().watched;
        assert!(watched.contains("secrets") && !watched.contains("applications"), "{watched:?}");
    });
}
