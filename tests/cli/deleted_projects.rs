//! The old path of a project that is marked for deletion redirects to it, just as that of a renamed project does.

use serde_json::json;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn plan_and_apply_refuse_a_project_that_is_being_deleted_and_follow_a_renamed_one() {
    let input = webhook("ci", json!({}));
    for deleted in [SHOP, "acme"] {
        let shell = Shell::new().await;
        shell.gitlab.state().mark_for_deletion(deleted);
        for command in ["plan -f -", "apply -f -"] {
            let error = &shell.json(command, &input, 1)["hooks"][0]["error"];
            assert_eq!(error["reason"], "ProjectNotFound");
            assert!(error["message"].as_str().unwrap().contains("is being deleted"), "{error}");
        }
        assert_eq!(shell.writes(), 0);
    }

    let shell = Shell::new().await;
    shell.gitlab.state().move_project(SHOP, "acme/store");
    shell.run("apply -f -", &input, 0);
    assert_eq!(shell.gitlab.hooks("acme/store").len(), 1);
}
