//! GitLab copies the hooks of a custom project template into each project that is made from it, with their marks.

use serde_json::json;
use testbed::kubernetes::resource;

use crate::shell::*;

const BLOG: &str = "acme/blog";

fn copy_shops_hook(shell: &Shell) -> u64 {
    let original = shell.gitlab.hooks(SHOP).remove(0);
    shell.gitlab.add_hook(BLOG, json!({"url": original.url, "description": original.text("description")}))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_of_a_childs_hook_is_deleted_once_with_or_without_pruning() {
    let shell = Shell::new().await;
    let template = json!({"spec": {"url": "https://ci.test/$(project.path)"}});
    let set = resource("ProjectWebhookSet", "ci", json!({"projects": {"group": "acme"}, "template": template}));
    let set = set.to_string();
    shell.gitlab.state().add_project(BLOG);
    shell.run("apply -f -", &set, 0);
    let before = [shell.gitlab.hooks(SHOP), shell.gitlab.hooks(BLOG)];
    for flag in ["", " --prune=sets", " --prune"] {
        copy_shops_hook(&shell);
        assert_eq!(shell.json(&format!("plan -f -{flag}"), &set, 2)["summary"]["delete"], 1, "{flag}");
        shell.run(&format!("apply -f - --drain-period 0s{flag}"), &set, 0);
        assert_eq!([shell.gitlab.hooks(SHOP), shell.gitlab.hooks(BLOG)], before, "{flag}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_like_a_childs_proves_no_copy() {
    let shell = Shell::new().await;
    let shop = shell.gitlab.state().project(SHOP).id;
    shell.gitlab.state().add_project(BLOG);
    let input = webhook(&format!("ci-{shop}"), json!({"project": shop})) + &webhook("blog", json!({"project": BLOG}));
    shell.run("apply -f -", &input, 0);
    let copy = copy_shops_hook(&shell);
    assert!(shell.run("plan -f -", &input, 0).stderr.contains(&format!("hook {copy} ")));
    shell.run("apply -f -", &input, 0);
    assert_eq!(shell.gitlab.hooks(BLOG).len(), 2);
}
