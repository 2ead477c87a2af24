//! These tests show what it costs GitLab to list a Set's projects, and that a limit or a slow page holds nothing up.

use serde_json::{Value, json};
use testbed::api_server::Id;
use testbed::gitlab::{Reply, TOKEN, Token, message};
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::{ADDRESS, InjectedFault, Traffic};
use crate::simulation::reference_model::{SETS, WEBHOOKS, reason};
use crate::simulation::workload::manifests;

fn add_set(fleet: &Fleet, subject: &str, interval: &str, projects: Value) {
    let spec = json!({"projects": projects, "interval": interval, "template": {"spec": settings(NEVER, json!({}))}});
    fleet.create(manifests::object("ProjectWebhookSet", subject, spec));
}

fn add_projects(fleet: &Fleet, paths: impl Iterator<Item = String>) {
    let mut gitlab = fleet.servers.gitlab.state();
    for path in paths {
        gitlab.add_project(&path);
    }
}

fn count(traffic: &Traffic, part: &str) -> usize {
    traffic.requests.iter().filter(|(_, request)| request.contains(part)).count()
}

fn hook_count(fleet: &Fleet) -> usize {
    fleet.servers.gitlab.state().hook_count()
}

#[test]
fn a_set_that_loses_more_projects_than_may_be_looked_up_in_a_minute_goes_on() {
    with_fleet(20, async |fleet| {
        add_projects(fleet, (0..850).map(|number| format!("acme/team/p{number}")));
        add_set(fleet, "a/set", "10m", json!({"group": "acme"}));
        fleet.start();
        fleet.until("each has its hook", SECOND, || hook_count(fleet) == 850).await;

        fleet.servers.gitlab.state().move_group("acme/team", "elsewhere");
        fleet.add_project("acme/new");
        fleet.take_traffic();
        fleet.until("the new project has its hook", SECOND, || fleet.hooks("acme/new").len() == 1).await;
        assert_eq!(hook_count(fleet), 851, "it did not wait for the lookups");
        fleet.until("the others have lost theirs", SECOND, || hook_count(fleet) == 1).await;
        let is_lookup = |request: &str| request.starts_with("GET /api/v4/projects/") && !request.contains("/hooks");
        let requests = fleet.take_traffic().requests;
        assert_eq!(requests.iter().filter(|(_, request)| is_lookup(request)).count(), 850);
    });
}

#[test]
fn the_simple_form_is_used_only_where_the_release_can_leave_inactive_projects_out() {
    for (version, simple_pages, group_lookups) in [((18, 7), 0, 41), ((18, 8), 1, 1)] {
        with_fleet(20, async |fleet| {
            fleet.servers.gitlab.state().settings.version = version;
            add_projects(fleet, (0..40).map(|number| format!("acme/g{number}/app")));
            fleet.add_project("acme/archived");
            fleet.servers.gitlab.state().set_archived("acme/archived", true);
            add_set(fleet, "a/set", NEVER, json!({"group": "acme"}));
            fleet.start();
            fleet.until("each has its hook", SECOND, || hook_count(fleet) == 40).await;
            let traffic = fleet.settle().await;
            assert_eq!(fleet.hooks("acme/archived"), []);
            assert_eq!(count(&traffic, "simple=true&active=true"), simple_pages, "{version:?}");
            assert_eq!(count(&traffic, "with_projects=false"), group_lookups, "{version:?}");
        });
    }
}

#[test]
fn groups_are_looked_up_several_at_a_time() {
    with_fleet(1000, async |fleet| {
        add_projects(fleet, (0..40).map(|number| format!("acme/g{number}/app")));
        fleet.inject_faults(|request| request.target.contains("groups/acme%2F").then_some(InjectedFault::NoReply));
        add_set(fleet, "a/set", NEVER, json!({"group": "acme", "includeArchived": true}));
        fleet.start();
        sleep(10 * SECOND).await;
        assert_eq!(count(&fleet.take_traffic(), "groups/acme%2F"), 8);
    });
}

#[test]
fn a_page_that_takes_too_long_is_asked_for_in_smaller_parts() {
    for projects in [json!({"group": "acme"}), json!({"all": true})] {
        with_fleet(1000, async |fleet| {
            add_projects(fleet, (0..120).map(|number| format!("acme/p{number}")));
            fleet.inject_faults(|request| {
                let page_size = request.query("per_page")?.parse::<usize>().ok()?;
                (request.path().ends_with("/projects") && page_size > 20).then_some(InjectedFault::NoReply)
            });
            add_set(fleet, "a/set", NEVER, projects.clone());
            fleet.start();
            let set = || fleet.get(&Id::new(SETS, "a", "set"));
            fleet.until("the Set says that a page is slow", SECOND, || reason(&set()) == "GitLabUnavailable").await;
            let said = set()["status"]["conditions"][0]["message"].to_string();
            assert!(said.contains("/projects") && said.contains("smaller pages"), "{said}");
            fleet.until("each has its hook", SECOND, || hook_count(fleet) == 120).await;
        });
    }
}

#[test]
fn a_list_that_repeats_its_page_ends_at_once() {
    with_fleet(1000, async |fleet| {
        fleet.add_project("acme/shop");
        fleet.inject_faults(|request| {
            let page = json!([{"id": 1, "name": "shop", "path_with_namespace": "acme/shop"}]);
            let reply = Reply::json(200, page).header("X-Next-Page", 2);
            request.path().ends_with("/projects").then_some(InjectedFault::Reply(reply))
        });
        add_set(fleet, "a/set", NEVER, json!({"group": "acme"}));
        fleet.start();
        let has_failed = || reason(&fleet.get(&Id::new(SETS, "a", "set"))) == "GitLabUnavailable";
        fleet.until("the Set says so", SECOND / 10, has_failed).await;
        assert!(count(&fleet.take_traffic(), "/projects?") <= 4);
    });
}

#[test]
fn sets_over_the_same_projects_share_a_listing() {
    const SETS_OF_ONE: usize = 30;
    const PAGES: usize = 50;
    with_fleet(20, async |fleet| {
        add_projects(fleet, (0..PAGES * 100).map(|number| format!("acme/p{number}")));
        for number in 0..SETS_OF_ONE {
            add_set(
                fleet,
                &format!("a/s{number}"),
                "10m",
                json!({"group": "acme", "include": [format!("*/p{number}")]}),
            );
        }
        fleet.start();
        fleet.until("each has its hook", SECOND, || hook_count(fleet) == SETS_OF_ONE).await;
        let first = count(&fleet.take_traffic(), "/projects?");
        assert!(first <= PAGES + 5, "{first}");

        fleet.add_project("acme/late");
        fleet.patch(&Id::new(SETS, "a", "s0"), json!({"spec": {"projects": {"include": ["*/late"]}}}));
        let waited = fleet.until("no old page is used", SECOND, || fleet.hooks("acme/late").len() == 1).await;
        assert!(waited < 10 * SECOND, "{waited:?}");

        fleet.take_traffic();
        sleep(1200 * SECOND).await;
        let routine = count(&fleet.take_traffic(), "/projects?");
        assert!((PAGES..=2 * PAGES + 10).contains(&routine), "{routine}");
    });
}

#[test]
fn listings_that_wait_for_a_limit_hold_no_worker() {
    with_fleet(1000, async |fleet| {
        let grants = json!([{"namespaces": ["*"], "paths": ["**"]}]);
        fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ops"}}));
        fleet.create(manifests::secret("ops", "gitlab", &[("token", TOKEN.into())]));
        let token = secret_ref("gitlab", "token");
        let spec = json!({"url": ADDRESS, "token": token, "grants": grants, "requestsPerSecond": 1000});
        fleet.create(manifests::object("ClusterGitLabConnection", "/shared", spec));
        let add_shared_set = |subject: &str, interval: &str, projects: Value| {
            add_set(fleet, subject, interval, projects);
            let (namespace, name) = subject.split_once('/').unwrap();
            fleet.patch(&Id::new(SETS, namespace, name), json!({"spec": {"connectionRef": {"name": "shared"}}}));
        };
        fleet.add_project("theirs/first");
        fleet.inject_faults(|request| {
            let refusal = message(429, json!({"error": "too many times"})).header("Retry-After", 600);
            let is_later_page = request.query("id_after").is_some_and(|id| id != "0");
            is_later_page.then_some(InjectedFault::Reply(refusal))
        });
        add_shared_set("b/theirs", "10s", json!({"group": "theirs"}));
        for number in 0..20 {
            add_shared_set(&format!("a/s{number}"), "1s", json!({"all": true, "include": ["none/*"]}));
        }
        fleet.start();
        sleep(30 * SECOND).await;
        fleet.add_project("theirs/second");
        let waited = fleet.until("it has its hook", SECOND, || fleet.hooks("theirs/second").len() == 1).await;
        assert!(waited < 20 * SECOND, "{waited:?}");
    });
}

#[test]
fn an_administrator_outside_admin_mode_lists_by_role() {
    with_fleet(1000, async |fleet| {
        add_projects(fleet, ["acme/shop", "public/library"].into_iter().map(String::from));
        {
            let mut gitlab = fleet.servers.gitlab.state();
            gitlab.project("public/library").foreign = true;
            gitlab.settings.admin_mode = true;
            gitlab.tokens.insert(TOKEN.into(), Token::admin());
        }
        add_set(fleet, "a/set", NEVER, json!({"all": true}));
        fleet.start();
        fleet.until("the project has its hook", SECOND, || hook_count(fleet) == 1).await;
        assert_eq!(fleet.servers.api.lock().list(WEBHOOKS).len(), 1);
    });
}
