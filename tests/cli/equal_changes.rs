//! The text report prints a change once when many hooks share it.

use serde_json::{Value, json};
use testbed::kubernetes::resource;

use crate::shell::*;

const FAST: &str = "-f - --requests-per-second 10000";

fn set(template: Value) -> String {
    let spec = json!({"projects": {"group": "acme"}, "template": {"spec": template}});
    resource("ProjectWebhookSet", "all", spec).to_string()
}

async fn with_30_projects() -> Shell {
    let shell = Shell::new().await;
    for number in 1..30 {
        shell.gitlab.state().add_project(&format!("acme/team/p{number}"));
    }
    shell
}

#[tokio::test(flavor = "multi_thread")]
async fn creations_edits_and_removals_are_each_printed_once() {
    for path in ["fixed", "$(project.path)", "$(project.id)/x", "$(project.name)?p=$(project.path)"] {
        let shell = with_30_projects().await;
        let first = set(json!({"url": format!("https://a.test/{path}")}));
        let second = set(json!({"url": format!("https://b.test/{path}")}));
        for (command, input, code, heading) in [
            ("plan", &first, 2, "+ create 30 hooks\n"),
            ("apply", &first, 0, "+ create 30 hooks\n"),
            ("plan", &second, 2, "~ update 30 hooks\n"),
            ("delete --dry-run", &second, 0, "- delete 30 hooks\n"),
        ] {
            let printed = shell.run(&format!("{command} {FAST}"), input, code).stdout;
            assert!(printed.starts_with(heading) && printed.contains("and 20 more"), "{printed}");
            assert_eq!(printed.matches("url:").count(), 1, "{printed}");
            assert!(command.starts_with("delete") || printed.contains(path), "{printed}");
        }
        assert_eq!(shell.json(&format!("plan {FAST}"), &second, 2)["hooks"].as_array().unwrap().len(), 30);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_whose_change_differs_is_printed_by_itself() {
    let shell = with_30_projects().await;
    shell.run(&format!("apply {FAST}"), &set(json!({"url": "https://a.test/"})), 0);
    let id = shell.gitlab.hooks("acme/team/p20")[0].id;
    shell.gitlab.by_hand("PUT", "acme/team/p20", &id.to_string(), json!({"url": "https://by-hand.test/"}));
    let printed = shell.run(&format!("plan {FAST}"), &set(json!({"url": "https://b.test/"})), 2).stdout;
    assert!(
        printed.starts_with("~ update 29 hooks\n    ~ url: \"https://a.test/\" -> \"https://b.test/\"\n"),
        "{printed}"
    );
    let alone = format!("on acme/team/p20 (hook {id})\n    ~ url: \"https://by-hand.test/\" -> \"https://b.test/\"\n");
    assert!(printed.ends_with(&alone), "{printed}");
}
