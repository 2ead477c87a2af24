//! Credentials in URLs. [`Shell::run`] fails on any output that shows one.

use serde_json::json;
use testbed::receiver::{Receiver, Reply};

use crate::shell::*;

const URLS: [&str; 4] = [
    "https://builder:s3cr3t@ci.test/project/shop",
    "https://s3cr3t@ci.test/",
    "https://gitlab.test/api/v4/projects/7/ref/main/trigger/pipeline?token=glptt-s3cr3t&variables[A]=b",
    "https://hooks.slack.test/services/T01/B02/s3cr3t",
];

#[tokio::test(flavor = "multi_thread")]
async fn no_plan_or_error_shows_a_credential() {
    let shell = Shell::new().await;
    URLS.iter().for_each(|url| _ = shell.gitlab.add_hook(SHOP, json!({"url": url, "name": url})));
    let pruner = webhook("ci", json!({"pruneUnmanaged": true}));
    assert!(shell.run("plan -f -", &pruner, 2).stdout.contains("pipeline?token=[redacted]&variables[A]=b"));
    assert_eq!(shell.json("plan -f -", &pruner, 2)["summary"]["delete"], 4);
    shell.run("test acme/shop nothing", "", 1);
    for url in URLS {
        let own = webhook("own", json!({"url": url, "onConflict": "Ignore", "description": format!("goes to {url}")}));
        shell.json("plan -f -", &own, 2);
        shell.run("plan -f -", &webhook("own", json!({"events": [url]})), 1);
    }
    assert!(
        shell.run(&format!("plan -f - --gitlab-url {}", URLS[0]), "", 1).stderr.contains("must have no credentials")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_that_echoes_a_credential_does_not_show_it() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    shell.gitlab.add_hook(SHOP, json!({"url": format!("{}/?token=s3cr3t", receiver.url()), "name": "ci"}));
    receiver.answer_with(|request| Reply::text(401, "bad token s3cr3t").header("X-Path", &request.target));
    assert!(shell.run("test acme/shop ci", "", 3).stdout.contains("bad token [redacted]"));
    let id = shell.json("events acme/shop ci", "", 3)[0]["id"].take();
    shell.run(&format!("events acme/shop ci --id {id}"), "", 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_generated_secret_in_a_path_is_not_printed() {
    let shell = Shell::new().await;
    let cases = [
        ("https://deploy.test/api/deploy/{}", "xnitCTQUR6_dOVS1BTXxa"),
        ("https://deploy.test/api/deploy/{}", "OszLmbavbqewtLSTJlJHG"),
        ("https://deploy.test/api/deploy/{}", "y8z-Hz-j_S--APGihmpsz"),
        ("https://vercel.test/v1/integrations/deploy/prj_Qm3xT7bLk9ZpWc2VhN5yRd8FgJ4s/{}", "IgKpa7nArl"),
        ("https://ocp.test/apis/build.openshift.io/v1/namespaces/a/buildconfigs/web/webhooks/{}/gitlab", "shopSecret7"),
        ("https://zapier.test/hooks/catch/123456/{}/", "bq7xk2a"),
    ];
    for (url, secret) in cases {
        shell.gitlab.add_hook(SHOP, json!({"url": url.replace("{}", secret)}));
    }
    for command in ["list acme/shop", "import acme/shop"] {
        let printed = shell.run(command, "", 0).stdout;
        assert!(cases.iter().all(|(_, secret)| !printed.contains(secret)), "{printed}");
    }
}
