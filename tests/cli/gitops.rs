//! Applications, GitRepositories and Receivers in the input.

use serde_json::{Value, json};
use testbed::kubernetes::resource;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_set_follows_the_applications_in_the_input_and_a_missing_one_prunes_nothing() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    let spec =
        json!({"projects": {"deployedBy": {"kind": "Application"}}, "template": {"spec": {"url": "https://cd.test/"}}});
    let set = resource("ProjectWebhookSet", "cd", spec).to_string() + &webhook("ci", json!({}));
    let application = |path| {
        resource("Application", "app", json!({"source": {"repoURL": format!("ssh://me:s3cr3t@127.0.0.1/{path}.git")}}))
    };
    let mut elsewhere = application("acme/cart");
    elsewhere["metadata"]["namespace"] = "other".into();

    assert!(shell.run("apply -f -", &format!("{set}{elsewhere}"), 1).stderr.contains("the input has no Application"));
    let input = format!("{set}{elsewhere}{}{}", application("ACME/shop"), application(SHOP));
    assert_eq!(shell.run("apply -f -", &input, 0).stderr, "Applied: 2 created.\n");
    let hooks = shell.gitlab.hooks(SHOP);

    let input = format!("{set}{}{}", application("acme/shpo"), application("acme/cart"));
    let said = shell.run("apply --prune -f -", &input, 1);
    assert!(
        format!("{said:?}").contains("named by Application app: GitLab shows the token no such project"),
        "{said:?}"
    );
    assert_eq!((shell.gitlab.hooks(SHOP), shell.gitlab.hooks("acme/cart").len()), (hooks, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receivers_path_comes_from_its_status_in_the_input() {
    let shell = Shell::new().await;
    let variables = json!([{"name": "path", "valueFrom": {"fluxReceiverRef": {"name": "gitlab"}}}]);
    let hook = webhook("flux", json!({"url": "https://flux.test/hook/{path}", "urlVariables": variables}));
    let input = |status: Value| {
        let mut receiver = resource("Receiver", "gitlab", json!({}));
        receiver["status"] = status;
        format!("{hook}{receiver}")
    };
    shell.run("plan -f -", &input(Value::Null), 2);
    assert!(shell.run("apply -f -", &input(Value::Null), 1).stderr.contains("kubectl get receiver gitlab"));
    shell.run("apply -f -", &input(json!({"webhookPath": "/hook/s3cr3t"})), 0);
    assert_eq!(shell.gitlab.hooks(SHOP)[0].url_variables["path"], "s3cr3t");
    shell.run("plan -f -", &input(json!({"webhookPath": "/hook/s3cr3t"})), 0);
    shell.run("plan -f -", &input(json!({"webhookPath": "/hook/s3cr3t-2"})), 2);
}
