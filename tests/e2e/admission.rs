//! One table of manifests, which the API server and the command line must judge alike.

use std::process::Command;

use serde_json::Value;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::process::output;

use crate::world::*;

enum Expected {
    /// Accepted, and the hook gets this name.
    Named(&'static str),
    /// Refused; the command line says this.
    Refused(&'static str),
}
use Expected::{Named, Refused};

const ACCEPTED: Expected = Named("ci");

fn document(kind: &str, spec: &str) -> String {
    format!(
        "apiVersion: glhook.dev/v1alpha1\nkind: {kind}\nmetadata:\n  name: ci\nspec:\n  {}\n",
        spec.replace('\n', "\n  ")
    )
}

/// Its own fields start at line 8.
fn webhook(fields: &str) -> String {
    document(WEBHOOK, &format!("project: acme/shop\nurl: https://a.test/\n{fields}"))
}

fn table() -> Vec<(Vec<u8>, Expected)> {
    let of_project = |project: &str| document(WEBHOOK, &format!("project: {project}\nurl: https://a.test/"));
    let at_url = |url: &str, rest: &str| document(WEBHOOK, &format!("project: acme/shop\nurl: {url}\n{rest}"));
    let header = |fields: &str| webhook(&format!("customHeaders: [{{{fields}}}]"));
    let beside = |kind, spec| format!("{}---\n{}", webhook(""), document(kind, spec));
    let with_variable = |source: &str| webhook(&format!("urlVariables: [{{name: path, valueFrom: {{{source}}}}}]"));
    let set_over = |projects: &str| {
        document(SET, &format!("projects: {{{projects}}}\ntemplate: {{spec: {{url: 'https://a.test/'}}}}"))
    };
    let json = r#"{"apiVersion": "glhook.dev/v1alpha1", "kind": "ProjectWebhook", "metadata": {"name": "ci"},
	"spec": {"project": "acme\/shop", "url": "https://a.test/", "name": "\ud83d\ude42"}}"#;
    let other = "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: other}\n";
    let many = Vec::from_iter((0..21).map(|number| format!("{{name: H{number}, value: v}}"))).join(", ");
    let texts = [
        (webhook(""), ACCEPTED),
        (of_project("1"), ACCEPTED),
        (of_project("'1'"), ACCEPTED),
        (of_project("0x1"), ACCEPTED),
        (webhook("name:\ntoken: null\nevents: ~"), ACCEPTED),
        (webhook("suspend: no\nenableSslVerification: On\npruneUnmanaged: n"), ACCEPTED),
        (webhook("interval: 1h30m\ndelivery: {resendFailed: {maxAge: 1.5h, maxAttempts: 2.0}}"), ACCEPTED),
        (webhook("name: 'yes'"), Named("yes")),
        (webhook("name: !!str 12"), Named("12")),
        (webhook("name: 2026-01-02"), Named("2026-01-02")),
        (webhook("name: 1:30"), Named("1:30")),
        (webhook("name: >-\n  two\n  lines"), Named("two lines")),
        (webhook(&format!("name: {}", "é".repeat(255))), Named("é".repeat(255).leak())),
        (webhook("description: &text shared\nname: *text"), Named("shared")),
        (webhook("<<: [{name: first}, {name: second, interval: 1m}]"), Named("first")),
        (webhook("<<: {name: merged}\nname: own"), Named("own")),
        (webhook("name: own\n<<: {name: merged}"), Named("merged")),
        (format!("---\n# nothing\n---\n{other}---\n{}---\n", webhook("")), ACCEPTED),
        (format!("apiVersion: v1\nkind: List\nitems:\n- {}", webhook("").trim_end().replace('\n', "\n  ")), ACCEPTED),
        (format!("\u{feff}{}", webhook("name: |-\n  a\n  b").replace('\n', "\r\n")), Named("a\nb")),
        (json.into(), Named("🙂")),
        (at_url("https://a.test/{k}?{s3key}", "urlVariables: [{name: k, value: v}, {name: K, value: v}]"), ACCEPTED),
        (header("name: H, value: 'a\u{3000}'"), ACCEPTED),
        (header("name: X-K8s, value: a b"), ACCEPTED),
        (webhook("branchFilter: {strategy: regex, pattern: '^(a|b)$'}"), ACCEPTED),
        (webhook("evnts: [push]"), Refused("<stdin>:8: spec.evnts: unknown field; did you mean events?")),
        (webhook("enable_ssl_verification: false"), Refused("did you mean enableSslVerification?")),
        (
            webhook("events:\n  - push\n  - push_events"),
            Refused("<stdin>:10: spec.events[1]: \"push_events\" is not supported; did you mean push?"),
        ),
        (with_variable("fluxReceiverRef: {name: gitlab}, secretKeyRef: {name: a, key: a}"), Refused("exactly one of")),
        (with_variable(""), Refused("exactly one of secretKeyRef and fluxReceiverRef")),
        (header("name: H, valueFrom: {fluxReceiverRef: {name: gitlab}}"), Refused("fluxReceiverRef: unknown field")),
        (set_over(""), Refused("exactly one of group, user, all and deployedBy")),
        (
            set_over("group: acme, deployedBy: {kind: Application}"),
            Refused("exactly one of group, user, all and deployedBy"),
        ),
        (set_over("all: false"), Refused("exactly one of")),
        (set_over("all: true, user: alice"), Refused("exactly one of")),
        (set_over("deployedBy: {kind: Receiver}"), Refused("spec.projects.deployedBy.kind")),
        (set_over("deployedBy: {kind: Application, hosts: ['https://a.test']}"), Refused("not a URL")),
        (
            webhook("customWebhookTemplate: '{}'\ncustomWebhookTemplateFrom: {secretKeyRef: {name: a, key: b}}"),
            Refused("only one of"),
        ),
        (webhook("events: [member]"), Refused("spec.events[0]")),
        (webhook("events: push"), Refused("must be a list")),
        (webhook("name: yes"), Refused("spec.name: must be a string; put it in quotes")),
        (webhook("name: 1_000"), Refused("put it in quotes")),
        (webhook("suspend: 'true'"), Refused("must be true or false")),
        (webhook("customWebhookTemplate: {{a}}"), Refused("<stdin>:8: a key must be text")),
        (webhook("customWebhookTemplate: '{\"a\": 1e9999}'"), ACCEPTED),
        (webhook(&format!("name: {}", "a".repeat(256))), Refused("at most 255")),
        (webhook(&format!("description: {}", "a".repeat(1201))), Refused("at most 1200")),
        (webhook("interval: 500ms"), Refused("from 1s to 8760h")),
        (webhook("interval: 1d"), Refused("from 1s to 8760h")),
        (webhook("interval: -5m"), Refused("from 1s to 8760h")),
        (webhook("onConflict: adopt"), Refused("did you mean Adopt?")),
        (webhook("delivery: {testOnChange: deployment}"), Refused("spec.delivery.testOnChange")),
        (webhook("delivery: {resendFailed: {maxAttempts: 0}}"), Refused("at least 1")),
        (webhook("token: {secretKeyRef: {name: ci}}"), Refused("spec.token.secretKeyRef.key: is required")),
        (webhook("token: {secretKeyRef: {name: ci, key: k, namespace: other}}"), Refused("unknown field")),
        (webhook("branchFilter: {pattern: 'a b'}"), Refused("a wildcard pattern")),
        (webhook("branchFilter: {strategy: all_branches, pattern: main}"), Refused("takes no pattern")),
        (
            webhook("customHeaders:\n  - {name: X-A, value: a}\n  - {name: x-a, value: b}"),
            Refused("<stdin>:8: spec.customHeaders: header names must differ"),
        ),
        (webhook(&format!("customHeaders: [{many}]")), Refused("at most 20")),
        (webhook("urlVariables: [{name: k, value: a}, {name: k, value: b}]"), Refused("must be unique")),
        (header("name: k8s, value: v"), Refused("spec.customHeaders[0]: GitLab takes a name only")),
        (header("name: H"), Refused("exactly one of value and valueFrom")),
        (
            header("name: H, value: v, valueFrom: {secretKeyRef: {name: a, key: b}}"),
            Refused("exactly one of value and valueFrom"),
        ),
        (header("name: H, value: v, prefix: p"), Refused("prefix goes with valueFrom")),
        (header("name: H, value: ''"), Refused("at least 1")),
        (header("name: H, value: 'v '"), Refused("outer whitespace")),
        (header(r"name: H, value: 'a\nb'"), Refused("GitLab refuses a header value")),
        (at_url("https://a.test/{k}", ""), Refused("{placeholder} with no variable")),
        (at_url("ftp://a.test/", ""), Refused("must start with http://")),
        (document(WEBHOOK, "project: acme/shop"), Refused("<stdin>:5: spec.url: is required")),
        (of_project("0"), Refused("at least 1")),
        (of_project("1.5"), Refused("a string or a whole number")),
        (of_project("https://gitlab.example.com/acme/shop"), Refused("not a URL")),
        (of_project("acme/../shop"), Refused("as a path segment")),
        (of_project("acme/가게"), Refused("must be a full path")),
        (webhook("").replace("name: ci", "name: CI"), Refused("<stdin>:4: metadata.name: must be lower-case")),
        (webhook("").replace("name: ci", "name: ci\n  labels: {a: b c}"), Refused("metadata.labels.a")),
        (webhook("").replace("name: ci", "name: ci\n  lables: {a: b}"), Refused("did you mean labels?")),
        (webhook("").replace(WEBHOOK, "ProjectWebHook"), Refused("did you mean ProjectWebhook?")),
        (webhook("").replace("v1alpha1", "v1"), Refused("must be glhook.dev/v1alpha1")),
        (webhook("").replace("  url", "\turl"), Refused("not valid YAML")),
        (format!("{}---\nname: no kind\n", webhook("")), Refused("kind: is missing")),
        (
            beside("GroupWebhook", "group: acme\nurl: https://a.test/\nevents: [resource_deploy_token]"),
            Refused("spec.events[0]"),
        ),
        (
            beside(SET, "projects: {group: acme}\ntemplate: {spec: {url: 'https://a.test/$(project.slug)'}}"),
            Refused("and no other"),
        ),
        (
            beside(CONNECTION, "url: https://me:pw@a.test\ntoken: {secretKeyRef: {name: a, key: b}}"),
            Refused("no credentials"),
        ),
        (
            beside(CONNECTION, "token: {secretKeyRef: {name: a, key: b}}\nheaders: [{name: HOST, value: a}]"),
            Refused("glhook's own to set"),
        ),
        (beside(SYSTEM, "url: https://a.test/\nevents: [note]"), Refused("spec.events[0]")),
        (beside(SYSTEM, "url: https://a.test/\ndelivery: {monitor: true}"), Refused("spec.delivery: unknown field")),
        (webhook("events: [repository_update]"), Refused("spec.events[0]")),
        (
            beside("ClusterGitLabConnection", "token: {secretKeyRef: {name: a, key: b}}\ngrants: [{namespaces: [a]}]"),
            Refused("paths is required"),
        ),
        (beside(CONNECTION, "caBundle: {}\ntoken: {secretKeyRef: {name: a, key: b}}"), Refused("exactly one of")),
        (
            beside("ClusterGitLabConnection", "token: {secretKeyRef: {name: a, key: b}}\ngrants: [{paths: [a]}]"),
            Refused("exactly one of"),
        ),
    ];
    let utf16 =
        |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{}", webhook("name: 한글")).encode_utf16().flat_map(unit).collect();
    let encoded = [(utf16(u16::to_le_bytes), Named("한글")), (utf16(u16::to_be_bytes), Named("한글"))];
    texts.into_iter().map(|(text, expected)| (text.into_bytes(), expected)).chain(encoded).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_api_server_and_the_command_line_agree() {
    let gitlab = GitLab::start().await.unwrap();
    gitlab.state().add_project(SHOP);
    // On a later release a plan also judges what only GitLab would refuse.
    gitlab.state().settings.version = (17, 11);
    let mut disagreements = Vec::new();
    for (manifest, expected) in table() {
        let mut kubectl = SHARED_CLUSTER.kubectl().unwrap();
        let server = output(kubectl.args(["apply", "--dry-run=server", "-o=json", "-f-"]), &manifest).unwrap();
        let mut glhook = Command::new(GLHOOK);
        let reader = output(
            glhook.args(["plan", "-ojson", "-f-", "--gitlab-url", gitlab.url()]).env("GITLAB_TOKEN", TOKEN),
            &manifest,
        )
        .unwrap();
        let agreed = match expected {
            Refused(says) => server.code == Some(1) && reader.code == Some(1) && reader.stderr.contains(says),
            Named(name) => {
                let [stored, plan] =
                    [&server, &reader].map(|run| serde_json::from_str::<Value>(&run.stdout).unwrap_or_default());
                let stored = stored["items"].as_array().and_then(|items| items.last()).unwrap_or(&stored);
                let planned = plan["hooks"][0]["changes"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .find(|change| change["field"] == "name");
                server.code == Some(0)
                    && stored["spec"]["name"].as_str().unwrap_or("ci") == name
                    && planned.is_some_and(|change| change["to"] == name)
            }
        };
        if !agreed {
            disagreements
                .push(format!("{}\nkubectl: {server:?}\nglhook: {reader:?}", String::from_utf8_lossy(&manifest)));
        }
    }
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n\n"));
}
