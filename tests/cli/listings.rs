//! Which projects a Set gets from each kind of listing.

use serde_json::{Value, json};
use testbed::gitlab::{GroupState, Token};
use testbed::kubernetes::resource;

use crate::shell::*;

fn set(projects: Value) -> String {
    let template = json!({"spec": {"url": "https://a.test/"}});
    resource("ProjectWebhookSet", "all", json!({"projects": projects, "template": template})).to_string()
}

fn planned(shell: &Shell, input: &str) -> Value {
    let hooks = shell.json("plan -f - --requests-per-second 1000", input, 2)["hooks"].take();
    hooks.as_array().unwrap().iter().map(|hook| hook["project"].clone()).collect()
}

/// Gives the user's ID.
fn add_alice_and_a_public_project(shell: &Shell) -> u64 {
    let mut gitlab = shell.gitlab.state();
    let alice = gitlab.add_user("alice");
    gitlab.add_project("alice/notes");
    gitlab.add_project("public/library");
    gitlab.project("public/library").foreign = true;
    alice
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_over_a_user_has_that_users_own_projects() {
    let shell = Shell::new().await;
    let alice = add_alice_and_a_public_project(&shell);
    for user in [json!("Alice"), json!(alice)] {
        assert_eq!(planned(&shell, &set(json!({"user": user}))), json!(["alice/notes"]));
    }
    assert_eq!(
        shell.json("plan -f -", &set(json!({"user": "acme"})), 1)["hooks"][0]["error"]["reason"],
        "UserNotFound"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_over_all_has_what_the_token_may_manage() {
    let shell = Shell::new().await;
    add_alice_and_a_public_project(&shell);
    assert_eq!(planned(&shell, &set(json!({"all": true}))), json!([SHOP, "alice/notes"]));
    shell.set_token(Token::admin());
    assert_eq!(planned(&shell, &set(json!({"all": true}))), json!([SHOP, "alice/notes", "public/library"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_archived_or_marked_for_deletion_is_treated_alike_in_every_listing() {
    let shell = Shell::new().await;
    let others = ["acme/archived", "acme/old/deep/app", "acme/marked", "acme/doomed/deep/app"];
    {
        let mut gitlab = shell.gitlab.state();
        others.iter().for_each(|path| _ = gitlab.add_project(path));
        gitlab.project("acme/archived").archived = true;
        gitlab.project("acme/marked").marked_for_deletion = true;
        gitlab.group_states =
            [("acme/old".into(), GroupState::Archived), ("acme/doomed".into(), GroupState::MarkedForDeletion)].into();
    }
    let source = |path: &&str| json!({"repoURL": format!("{}/{path}", shell.gitlab.url())});
    let application =
        resource("Application", "app", json!({"sources": Vec::from_iter([SHOP].iter().chain(&others).map(source))}));
    for mut projects in [json!({"group": "acme"}), json!({"all": true}), json!({"deployedBy": {"kind": "Application"}})]
    {
        assert_eq!(planned(&shell, &format!("{}{application}", set(projects.clone()))), json!([SHOP]));
        projects["includeArchived"] = true.into();
        assert_eq!(planned(&shell, &format!("{}{application}", set(projects))), json!([SHOP, others[0], others[1]]));
    }
    let below = shell.run("plan -f -", &set(json!({"group": "acme/doomed/deep"})), 0).stderr;
    assert!(below.contains("no project matches"), "{below}");
}
