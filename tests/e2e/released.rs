//! What the release 0.1.0 stored and offered keeps working. `tests/released` holds both, and never changes.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};
use testbed::gitlab::{GitLab, TOKEN};
use testbed::in_repo;
use testbed::process::run;
use testbed::tools::Tool;

use crate::world::*;

/// The marks have it, under a keyed digest.
const NAMESPACE: &str = "released";

fn fixture(name: &str) -> String {
    std::fs::read_to_string(in_repo("tests/released/0.1.0").join(name)).unwrap()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], |items| items)
}

/// Puts back the stored objects and hooks, with this GitLab's address, new UIDs, and marks that are not due a resync.
async fn load(world: &World) -> Vec<Value> {
    let text = fixture("stored.json").replace("https://gitlab.test", world.gitlab.url());
    let sent_now = format!("sent={}", jiff::Timestamp::now().as_second());
    let stored: Value =
        serde_json::from_str(&regex::Regex::new("sent=[0-9]+").unwrap().replace_all(&text, sent_now)).unwrap();
    world.gitlab.state().add_project("acme/cart");
    for hook in items(&stored["hooks"]) {
        assert_eq!(world.gitlab.add_hook(hook["on"].as_str().unwrap(), hook.clone()), hook["id"]);
    }
    for mut object in items(&stored["objects"]).iter().cloned() {
        let [kind, name] = [&object["kind"], &object["metadata"]["name"]].map(|text| text.as_str().unwrap().to_owned());
        if let Some(owner) = object.pointer_mut("/metadata/ownerReferences/0") {
            owner["uid"] = world.object(SET, owner["name"].as_str().unwrap()).await["metadata"]["uid"].take();
        }
        world.kube.apply(&object).await.unwrap();
        if !object["status"].is_null() {
            world.kube.patch_status(&kind, &name, object["status"].clone()).await.unwrap();
        }
    }
    items(&stored["objects"]).to_vec()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_starts_on_what_the_release_stored_writes_nothing_and_can_edit_and_delete_it() {
    let mut world = World::named(NAMESPACE, SHARED_CLUSTER.clone(), GitLab::start().await.unwrap()).await;
    world.add_flags(&["--owner-id=prod"]);
    let objects = load(&world).await;
    let all_hooks = |world: &World| Vec::from_iter(world.gitlab.state().all_hooks().cloned());
    let hooks = all_hooks(&world);
    world.start().await;

    for project in [SHOP, "acme/cart"] {
        let is_stamped =
            |child: &Value| child["metadata"]["annotations"]["glhook.dev/gitlab-url"] == world.gitlab.url();
        world.wait_for_object(WEBHOOK, &world.child_of("all", project), is_stamped).await;
    }
    let calls = [world.gitlab.take_calls(), world.wait_for_calls(8 * hooks.len()).await].concat();
    assert!(calls.iter().all(|call| !call.is_write()));
    for stored in objects.iter().filter(|object| object["kind"].as_str().unwrap().ends_with("Webhook")) {
        let now = world.object(stored["kind"].as_str().unwrap(), stored["metadata"]["name"].as_str().unwrap()).await;
        assert_eq!([&now["status"], &now["spec"]], [&stored["status"], &stored["spec"]]);
    }

    world.edit_and_wait("full", json!({"name": "edited"})).await;
    world.kube.patch("GroupWebhook", "group", json!({"spec": {"name": "edited"}})).await.unwrap();
    world.kube.patch(SET, "all", json!({"spec": {"template": {"spec": {"name": "edited"}}}})).await.unwrap();
    world.wait_for_reason("GroupWebhook", "group", "Synced").await;
    world.wait_for_reason(SET, "all", "Synced").await;
    let edited = all_hooks(&world);
    assert_eq!(edited.iter().filter(|hook| hook.text("name") == "edited").count(), 4);
    assert!(edited.iter().map(|hook| (hook.id, &hook.token)).eq(hooks.iter().map(|hook| (hook.id, &hook.token))));

    world.kubectl(&["delete", "pwhs,gwh", "--all"]);
    world.kubectl(&["delete", "pwh", "--all"]);
    assert_eq!(all_hooks(&world), []);
}

/// Each property, and each value of an enumeration, as a path.
fn fields(schema: &Value, path: &str, found: &mut BTreeSet<String>) {
    found.insert(path.into());
    found.extend(items(&schema["enum"]).iter().map(|value| format!("{path}={value}")));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        fields(field, &format!("{path}.{name}"), found);
    }
    if schema["items"].is_object() {
        fields(&schema["items"], path, found);
    }
}

fn keys(values: &Value, path: &str, found: &mut BTreeSet<String>) {
    for (name, value) in values.as_object().into_iter().flatten() {
        found.insert(format!("{path}.{name}"));
        keys(value, &format!("{path}.{name}"), found);
    }
}

/// A line for each field, flag, variable, Helm value, metric and label of a metric.
async fn offered(world: &World, chart: &std::path::Path) -> BTreeSet<String> {
    let (mut found, glhook) =
        (BTreeSet::new(), |args: &[&str]| run(Command::new(&world.operator_command.binary).args(args), "").unwrap());
    for crd in glhook(&["crds"]).split("---\n").skip(1).map(|text| serde_yaml::from_str::<Value>(text).unwrap()) {
        for version in items(&crd["spec"]["versions"]) {
            let root = format!(
                "field {}/{}",
                version["name"].as_str().unwrap(),
                crd["spec"]["names"]["kind"].as_str().unwrap()
            );
            fields(&version["schema"]["openAPIV3Schema"], &root, &mut found);
        }
    }
    let flag = regex::Regex::new(r"(?m)^ +(?:(-\w), )?(--[a-z-]+)|\[env:\s+(\w+)").unwrap();
    for command in ["run", "crds", "plan", "apply", "import", "events", "test", "resend", "relay", "completions"] {
        for named in flag.captures_iter(&glhook(&[command, "--help"])) {
            found.extend(named.iter().skip(1).flatten().map(|name| format!("flag {command} {}", name.as_str())));
        }
    }
    let values = run(Command::new(Tool::Helm.path().unwrap()).args(["show", "values"]).arg(chart), "").unwrap();
    keys(&serde_yaml::from_str(&values).unwrap(), "helm ", &mut found);

    let label = regex::Regex::new(r#"[{,](\w+)=""#).unwrap();
    for sample in world.operator().get("/metrics").await.unwrap().lines().filter(|line| !line.starts_with('#')) {
        let name = sample.split(['{', ' ']).next().unwrap();
        found.extend(label.captures_iter(sample).map(|label| format!("metric {name} {}", &label[1])));
    }
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn no_released_field_flag_metric_or_helm_value_has_disappeared() {
    let mut world = World::stopped().await;
    world.gitlab.state().settings.throttle = Some((2000, std::time::Duration::from_secs(60)));
    world.gitlab.state().tokens.get_mut(TOKEN).unwrap().expires_at = Some("2031-01-02".into());
    world.start().await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;

    let (offered, released) = (offered(&world, &in_repo(crate::install::CHART)).await, fixture("surface.txt"));
    assert_eq!(Vec::from_iter(released.lines().filter(|line| !offered.contains(*line))), [""; 0]);
}
