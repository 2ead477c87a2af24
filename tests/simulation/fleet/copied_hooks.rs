//! GitLab copies the hooks of a custom project template into each project that is made from it, with their marks.

use serde_json::json;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use super::webhook_helpers::{SHOP, notes};
use crate::simulation::reference_model::{id_of, text};

const TEMPLATE: &str = "many/p0";
const BLOG: &str = "many/blog";

/// Puts a copy of the first hook of `from` on `to`, and returns its ID.
fn copy_hook(fleet: &Fleet, from: &str, to: &str) -> u64 {
    let original = fleet.hooks(from).remove(0);
    fleet.add_project(to);
    let copy = json!({"url": original.url, "token": original.token, "description": original.text("description")});
    fleet.servers.gitlab.add_hook(to, copy)
}

async fn start_set(fleet: &Fleet) {
    fleet.add_set(1, "10s", settings("10s", json!({"url": "https://ci.test/$(project.path)"})));
    fleet.start();
    fleet.until("the template has its hook", SECOND, || fleet.hooks(TEMPLATE).len() == 1).await;
    fleet.settle().await;
}

#[test]
fn a_copy_of_a_childs_hook_is_deleted_and_the_template_keeps_its_hook() {
    with_fleet(20, async |fleet| {
        start_set(fleet).await;
        let original = fleet.hooks(TEMPLATE);
        // The second copy arrives when the project has its own hook already.
        for _ in 0..2 {
            copy_hook(fleet, TEMPLATE, BLOG);
            sleep(60 * SECOND).await;
            let urls = Vec::from_iter(fleet.hooks(BLOG).into_iter().map(|hook| hook.url));
            assert_eq!(urls, ["https://ci.test/many/blog"]);
        }
        assert_eq!(fleet.hooks(TEMPLATE), original);
    });
}

#[test]
fn the_hook_of_an_ordinary_webhook_with_a_name_like_a_childs_is_no_copy() {
    with_fleet(20, async |fleet| {
        start_set(fleet).await;
        fleet.add_webhook("a/set-777", TEMPLATE, settings("10s", json!({})));
        sleep(120 * SECOND).await;
        assert_eq!([fleet.hooks(TEMPLATE).len(), notes(fleet, "Created").len()], [2, 1]);
        assert_eq!(notes(fleet, "SuspectedCopy"), [""; 0]);
    });
}

#[test]
fn a_hook_that_may_be_a_copy_stays_and_is_named_once() {
    type AddHook = fn(&Fleet) -> u64;
    let of_ordinary_webhook: AddHook = |fleet| copy_hook(fleet, SHOP, BLOG);
    let of_unknown_child: AddHook = |fleet| {
        let hook = json!({"url": "https://ci.test/other", "description": "glhook:v1 owner=sim object=a/set-777"});
        fleet.servers.gitlab.add_hook(BLOG, hook)
    };
    for add_hook in [of_ordinary_webhook, of_unknown_child] {
        with_fleet(20, async |fleet| {
            fleet.add_webhook("a/shop", SHOP, settings("10s", json!({})));
            fleet.add_webhook("a/blog", BLOG, settings("10s", json!({})));
            fleet.start();
            fleet.settle().await;
            let suspect = add_hook(fleet);
            sleep(120 * SECOND).await;
            fleet.start();
            sleep(120 * SECOND).await;

            let message = || text(&fleet.get(&id_of("a/blog"))["status"]["conditions"][0]["message"]).to_owned();
            assert_eq!(fleet.hooks(BLOG).len(), 2);
            assert_eq!(notes(fleet, "SuspectedCopy").len(), 1);
            assert!(message().contains(&format!("hook {suspect} may be a copy")), "{}", message());

            fleet.servers.gitlab.by_hand("DELETE", BLOG, &format!("/{suspect}"), json!({}));
            fleet.until("the status forgets the hook", SECOND, || !message().contains("copy")).await;
        });
    }
}
