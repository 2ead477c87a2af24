//! One table of scenarios about which of a Set's hooks go, and which stay. Each runs through the operator and through
//! `glhook apply --prune`, which must agree.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::ensure;
use serde_json::{Value, json};
use testbed::gitlab::{Fault, GitLab, Parent, Reply, Role, TOKEN, Token, message};
use testbed::kubernetes::resource;

use crate::world::{GLHOOK, SET, SHOP, World, wait_until};

const CART: &str = "acme/team/cart";
const BLOG: &str = "alice/blog";
const LAB: &str = "1050/labs/app";
/// The token's user is a Maintainer of each of these projects, and has no other role.
const PROJECTS: [&str; 4] = [SHOP, CART, BLOG, LAB];
const SET_URL: &str = "https://set.test/";

struct Scenario {
    /// This is the Set's `spec.projects`. The text `ID` as a group or user stands for the ID of `acme` or `alice`.
    projects: Value,
    /// An Application deploys from each of these paths.
    deployed: &'static [&'static str],
    /// This happens in GitLab before the Set first has its hooks.
    prepare: fn(&GitLab),
    /// This happens in GitLab afterwards.
    change: fn(&GitLab),
    /// With the change, this is merged into `spec.projects`.
    edit: Value,
    /// With the change, the Application of this path is deleted.
    undeploy: Option<&'static str>,
    /// This happens in GitLab after the Set has been listed again.
    undo: fn(&GitLab),
    /// The projects that first had these paths lose their hooks. Every other hook keeps its ID.
    lost: &'static [&'static str],
}

fn over(projects: Value) -> Scenario {
    Scenario {
        projects,
        deployed: &[],
        prepare: |_| (),
        change: |_| (),
        edit: json!({}),
        undeploy: None,
        undo: |_| (),
        lost: &[],
    }
}

fn over_acme() -> Scenario {
    over(json!({"group": "acme"}))
}

fn over_deployed(deployed: &'static [&'static str]) -> Scenario {
    Scenario { deployed, ..over(json!({"deployedBy": {"kind": "Application"}})) }
}

/// Makes two tests of each scenario.
macro_rules! scenarios {
    ($($name:ident: $scenario:expr,)*) => {$(
        mod $name {
            use super::*;

            #[tokio::test(flavor = "multi_thread")]
            async fn in_the_operator() {
                run_in_the_operator($scenario).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn on_the_command_line() {
                run_on_the_command_line($scenario).await;
            }
        }
    )*};
}

scenarios! {
    an_excluded_project_loses_its_hook: Scenario { edit: json!({"exclude": ["**/cart"]}), lost: &[CART], ..over_acme() },
    an_archived_project_loses_its_hook: Scenario {
        change: |gitlab| gitlab.state().set_archived(SHOP, true),
        lost: &[SHOP],
        ..over_acme()
    },
    a_project_that_is_transferred_away_loses_its_hook: Scenario {
        change: |gitlab| gitlab.state().move_project(SHOP, "other/shop"),
        lost: &[SHOP],
        ..over_acme()
    },
    a_project_in_a_group_that_is_marked_for_deletion_loses_its_hook: Scenario {
        change: |gitlab| drop(gitlab.state().mark_for_deletion("acme/team")),
        lost: &[CART],
        ..over_acme()
    },
    a_project_that_is_hidden_for_a_while_keeps_its_hook: Scenario {
        change: |gitlab| set_role(gitlab, SHOP, None),
        undo: |gitlab| set_role(gitlab, SHOP, Some(Role::Maintainer)),
        ..over_acme()
    },
    a_project_whose_role_is_too_low_for_a_while_keeps_its_hook: Scenario {
        change: |gitlab| set_role(gitlab, SHOP, Some(Role::Developer)),
        undo: |gitlab| set_role(gitlab, SHOP, Some(Role::Maintainer)),
        ..over(json!({"all": true}))
    },
    an_empty_listing_costs_no_hook: Scenario {
        change: |gitlab| gitlab.fail(&["/projects?"], Fault::Reply(Reply::json(200, json!([])))),
        ..over_acme()
    },
    a_group_that_is_renamed_during_the_listing_keeps_its_hooks: Scenario {
        change: |gitlab| gitlab.once_before("/projects?", |state| state.move_group("acme", "corp")),
        ..over(json!({"group": "ID"}))
    },
    a_private_profile_costs_no_hook: Scenario {
        change: |gitlab| {
            let alice = gitlab.state().user_named("alice").unwrap().id;
            gitlab.state().user(alice).private_profile = true;
        },
        ..over(json!({"user": "ID"}))
    },
    a_project_that_leaves_its_user_loses_its_hook: Scenario {
        change: |gitlab| gitlab.state().move_project(BLOG, "acme/blog"),
        lost: &[BLOG],
        ..over(json!({"user": "ID"}))
    },
    a_lookup_that_fails_holds_up_no_other_project: Scenario {
        change: |gitlab| {
            let shop = format!("/projects/{}", gitlab.state().project(SHOP).id);
            gitlab.inject(move |request| request.path().ends_with(&shop).then(server_error));
            gitlab.state().move_project(SHOP, "other/shop");
            gitlab.state().set_archived(CART, true);
        },
        lost: &[CART],
        ..over_acme()
    },
    a_top_group_named_with_digits_is_not_taken_for_an_id: Scenario {
        change: |gitlab| {
            let unrelated = Reply::json(200, json!({
                "id": 1050, "full_path": "unrelated", "marked_for_deletion_on": "2027-01-01",
            }));
            gitlab.fail(&["/groups/1050?"], Fault::Reply(unrelated));
        },
        // Only a list that includes archived projects needs the groups above them looked up.
        ..over(json!({"group": "1050/labs", "includeArchived": true}))
    },
    a_project_loses_its_hook_with_its_last_application: Scenario {
        undeploy: Some(CART),
        lost: &[CART],
        ..over_deployed(&[SHOP, CART])
    },
    a_renamed_project_keeps_its_hook_while_its_old_path_is_refused: Scenario {
        prepare: |gitlab| gitlab.state().move_project(SHOP, "acme/store"),
        change: |gitlab| gitlab.fail(&["/projects/acme%2Fshop"], Fault::Reply(message(403, "403 Forbidden"))),
        ..over_deployed(&[SHOP, CART])
    },
    a_renamed_project_keeps_its_hook_while_its_old_path_is_not_found: Scenario {
        prepare: |gitlab| gitlab.state().move_project(SHOP, "acme/store"),
        change: |gitlab| gitlab.fail(&["/projects/acme%2Fshop"], Fault::Reply(message(404, "404 Project Not Found"))),
        ..over_deployed(&[SHOP, CART])
    },
    a_broken_repository_that_is_excluded_holds_up_no_removal: Scenario {
        prepare: |gitlab| gitlab.fail(&["/projects/acme%2Fbroken"], server_error()),
        undeploy: Some(CART),
        lost: &[CART],
        projects: json!({"deployedBy": {"kind": "Application"}, "exclude": ["acme/broken"]}),
        ..over_deployed(&[SHOP, CART, "acme/broken"])
    },
}

fn server_error() -> Fault {
    Fault::Reply(message(500, "500 Internal Server Error"))
}

fn set_role(gitlab: &GitLab, project: &str, role: Option<Role>) {
    let bot = gitlab.state().tokens[TOKEN].user.unwrap();
    match role {
        Some(role) => gitlab.state().add_member(project, bot, role),
        None => gitlab.state().remove_member(project, bot),
    }
}

/// Fills GitLab for the scenario, and returns the ID of each project by its first path.
fn prepare(gitlab: &GitLab, scenario: &mut Scenario) -> BTreeMap<&'static str, u64> {
    let mut state = gitlab.state();
    let alice = state.add_user("alice");
    let bot = state.add_user("bot");
    state.tokens.insert(TOKEN.into(), Token::of_user(bot));
    let mut ids = BTreeMap::new();
    for path in PROJECTS {
        if state.find("projects", path).is_none() {
            state.add_project(path);
        }
        state.add_member(path, bot, Role::Maintainer);
        ids.insert(path, state.project(path).id);
    }
    let Some(Parent::Group(acme)) = state.find("groups", "acme") else { panic!("acme is missing") };
    for (field, id) in [("group", acme), ("user", alice)] {
        if scenario.projects[field] == "ID" {
            scenario.projects[field] = id.into();
        }
    }
    drop(state);
    (scenario.prepare)(gitlab);
    ids
}

fn set(projects: &Value) -> Value {
    let template = json!({"spec": {"url": SET_URL, "interval": "1000h"}});
    resource(SET, "set", json!({"projects": projects, "interval": "1s", "template": template}))
}

fn application_name(path: &str) -> String {
    path.replace('/', "-")
}

fn application(gitlab: &GitLab, path: &str) -> Value {
    let source = json!({"repoURL": format!("{}/{path}.git", gitlab.url())});
    resource("Application", &application_name(path), json!({"source": source}))
}

/// Returns the ID of each of the Set's hooks, by the first path of its project.
fn hooks(gitlab: &GitLab, ids: &BTreeMap<&'static str, u64>) -> BTreeMap<&'static str, u64> {
    let state = gitlab.state();
    let hook_of = |id| state.all_hooks().find(|hook| hook.parent == Parent::Project(id) && hook.url == SET_URL);
    ids.iter().filter_map(|(path, id)| Some((*path, hook_of(*id)?.id))).collect()
}

fn without(mut hooks: BTreeMap<&'static str, u64>, lost: &[&'static str]) -> BTreeMap<&'static str, u64> {
    assert!(!hooks.is_empty(), "the Set has made no hook");
    for path in lost {
        assert!(hooks.remove(path).is_some(), "{path} had no hook to lose");
    }
    hooks
}

async fn run_in_the_operator(mut scenario: Scenario) {
    let mut world = World::stopped().await;
    let ids = prepare(&world.gitlab, &mut scenario);
    if !scenario.deployed.is_empty() {
        world.kube.install_stub_crd("Application").await.unwrap();
    }
    for path in scenario.deployed {
        world.kube.apply(&application(&world.gitlab, path)).await.unwrap();
    }
    world.kube.apply(&set(&scenario.projects)).await.unwrap();
    world.start().await;
    world.wait_for_reason(SET, "set", "Synced").await;
    let expected = without(hooks(&world.gitlab, &ids), scenario.lost);

    (scenario.change)(&world.gitlab);
    world.kube.patch(SET, "set", json!({"spec": {"projects": scenario.edit}})).await.unwrap();
    if let Some(path) = scenario.undeploy {
        world.kube.delete("Application", &application_name(path)).await.unwrap();
    }
    wait_for_three_listings(&world).await;
    (scenario.undo)(&world.gitlab);
    wait_for_three_listings(&world).await;

    // A child that is still being deleted could yet take a hook with it.
    wait_until(async || {
        let children = world.kube.list("ProjectWebhook").await?;
        ensure!(children.iter().all(|child| child["metadata"]["deletionTimestamp"].is_null()), "a child is going");
        ensure!(children.len() == expected.len(), "there are {} children", children.len());
        Ok(())
    })
    .await;
    assert_eq!(hooks(&world.gitlab, &ids), expected);
}

async fn wait_for_three_listings(world: &World) {
    let listings = async || world.operator().metric("controller_runtime_reconcile_total", &["projectwebhookset"]).await;
    let before = listings().await.unwrap();
    wait_until(async || {
        ensure!(listings().await? >= before + 3.0, "the Set has not been listed three times");
        Ok(())
    })
    .await;
}

async fn run_on_the_command_line(mut scenario: Scenario) {
    let gitlab = GitLab::start().await.unwrap();
    let ids = prepare(&gitlab, &mut scenario);
    let mut deployed = scenario.deployed.to_vec();
    let apply = |projects: &Value, deployed: &[&str]| {
        // `--prune` looks only at the projects that its input names, so each gets a webhook besides the Set's.
        let webhook =
            |id| resource("ProjectWebhook", &format!("p{id}"), json!({"project": id, "url": "https://p.test/"}));
        let applications = deployed.iter().map(|path| application(&gitlab, path));
        let documents = ids.values().map(webhook).chain(applications).chain([set(projects)]);
        let input = String::from_iter(documents.map(|document| format!("{document}\n")));

        let mut command = Command::new(GLHOOK);
        command.args(["apply", "-f", "-", "--prune", "--drain-period=0s"]).env_clear();
        command.env("GITLAB_URL", gitlab.url()).env("GITLAB_TOKEN", TOKEN);
        let output = testbed::process::output(&mut command, input).unwrap();
        assert!(output.stderr.contains("Applied: "), "{output:?}");
    };
    apply(&scenario.projects, &deployed);
    let expected = without(hooks(&gitlab, &ids), scenario.lost);

    (scenario.change)(&gitlab);
    testbed::merge_patch(&mut scenario.projects, &scenario.edit);
    deployed.retain(|path| Some(*path) != scenario.undeploy);
    apply(&scenario.projects, &deployed);
    assert_eq!(hooks(&gitlab, &ids), expected);

    (scenario.undo)(&gitlab);
    apply(&scenario.projects, &deployed);
    assert_eq!(hooks(&gitlab, &ids), expected);
}
