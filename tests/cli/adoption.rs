//! A hook is taken over only on evidence that it is the one meant.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde::Deserialize;
use serde_json::{Value, json};
use testbed::gitlab::Hook;
use testbed::kubernetes::{secret, secret_ref};

use crate::shell::*;

const IMPORTED_FROM: &str = "glhook.dev/imported-from";

fn import(shell: &Shell, what: &str) -> Vec<Value> {
    let yaml = shell.run(&format!("import {what}"), "", 0).stdout;
    let documents = serde_yaml::Deserializer::from_str(&yaml).map(|document| Value::deserialize(document).unwrap());
    documents.filter(|document| !document.is_null()).collect()
}

/// The manifest and the Secret that its user would supply for `hook`.
fn with_secret(manifest: &Value, hook: &Hook) -> String {
    let template = regex::escape(manifest["spec"]["url"].as_str().unwrap());
    let pattern = regex::Regex::new(r"\\\{(\w+)\\\}").unwrap().replace_all(&template, "(?<$1>.*)");
    let (pattern, url) = (regex::Regex::new(&format!("^{pattern}$")).unwrap(), hook.effective_url().unwrap());
    let mut values = json!({"token": hook.token.as_deref().unwrap_or("unused")});
    for name in pattern.capture_names().flatten() {
        values[format!("variable-{name}")] =
            pattern.captures(&url).map_or("", |found| found.name(name).unwrap().as_str()).into();
    }
    hook.custom_headers.iter().for_each(|(name, value)| values[format!("header-{name}")] = value.as_str().into());
    format!("{manifest}\n{}\n", secret(manifest["metadata"]["name"].as_str().unwrap(), values))
}

/// All that GitLab hides, and where the hook delivers.
fn essence(hook: &Hook) -> Value {
    json!([hook.id, hook.effective_url(), hook.token, hook.custom_headers])
}

fn object_in_mark(hook: &Hook) -> Option<&str> {
    hook.text("description").split_once(" object=default/")?.1.split(' ').next()
}

fn hooks() -> impl Strategy<Value = Vec<Value>> {
    let urls = select(
        &[
            "https://ci.test/hook",
            "https://ci.test/hook",
            "https://CI.test:443/hook",
            "https://ci.test/{path}",
            "https://ci.test/{path}?token=s3cr3t-#",
            "https://builder:s3cr3t-#@ci.test/hook",
            "https://builder:s3cr3t-0@ci.test/hook",
        ][..],
    );
    let hook = (urls, select(&["", "", "ci", "CI!"][..]), any::<[bool; 3]>());
    prop::collection::vec(hook, 2..5).prop_map(|hooks| {
        let body = |(number, (url, name, [has_token, has_header, for_merges])): (usize, (&str, &str, [bool; 3]))| {
            let pair = |key| json!([{"key": key, "value": format!("s3cr3t-{number}")}]);
            json!({
                "url": url.replace('#', &number.to_string()),
                "name": name,
                "merge_requests_events": for_merges,
                "token": has_token.then(|| format!("s3cr3t-token-{number}")),
                "custom_headers": has_header.then(|| pair("X-Key")),
                "url_variables": url.contains('{').then(|| pair("path")),
            })
        };
        hooks.into_iter().enumerate().map(body).collect()
    })
}

#[test]
fn any_imported_manifests_in_any_order_leave_each_hook_with_its_own_id_and_secrets() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let shell = runtime.block_on(Shell::new());
    let edits = select(vec![
        json!({}),
        json!({}),
        json!({"events": ["merge_requests"]}),
        json!({"name": "ci", "events": ["push"]}),
    ]);
    // Each run applies some of the manifests, and may first import anew what is left.
    let runs = prop::collection::vec((prop::collection::vec((0..4usize, edits), 1..4), any::<bool>()), 1..4);
    let config = Config {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 32,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&(hooks(), runs), |(bodies, runs)| {
        shell.gitlab.state().delete_project(SHOP);
        shell.gitlab.state().add_project(SHOP);
        bodies.into_iter().for_each(|body| _ = shell.gitlab.add_hook(SHOP, body));
        let originals = shell.gitlab.hooks(SHOP);
        let (mut manifests, mut is_applied) = (import(&shell, SHOP), vec![false; originals.len()]);
        for (chosen, imports_again) in runs {
            if imports_again {
                let left = manifests.iter_mut().zip(&is_applied).filter(|(_, is_applied)| !**is_applied);
                left.zip(import(&shell, SHOP)).for_each(|((manifest, _), anew)| *manifest = anew);
            }
            let (mut input, mut seen) = (String::new(), Vec::new());
            for (index, edit) in chosen.into_iter().map(|(index, edit)| (index % originals.len(), edit)) {
                if !seen.contains(&index) {
                    seen.push(index);
                    testbed::merge_patch(&mut manifests[index]["spec"], &edit);
                    input += &with_secret(&manifests[index], &originals[index]);
                    is_applied[index] = true;
                }
            }
            shell.run("apply -f - --requests-per-second 1000", &input, 0);

            let hooks = shell.gitlab.hooks(SHOP);
            prop_assert_eq!(Vec::from_iter(hooks.iter().map(essence)), Vec::from_iter(originals.iter().map(essence)));
            for (index, hook) in hooks.iter().enumerate() {
                if is_applied[index] {
                    prop_assert_eq!(object_in_mark(hook), manifests[index]["metadata"]["name"].as_str());
                    prop_assert!(!hook.url.contains("s3cr3t"));
                } else {
                    prop_assert_eq!(hook, &originals[index]);
                }
            }
        }
        Ok(())
    });
    result.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn manifests_that_the_released_import_wrote_find_their_hooks_by_their_names() {
    let shell = Shell::new().await;
    for token in ["s3cr3t-1", "s3cr3t-2", "s3cr3t-3"] {
        shell.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/hook", "token": token}));
    }
    let originals = shell.gitlab.hooks(SHOP);
    let mut manifests = import(&shell, SHOP);
    for index in [1, 0, 2] {
        manifests[index]["metadata"]["annotations"].take();
        manifests[index]["spec"]["events"] = json!(["note"]);
        let applied = shell.json("apply -f -", &with_secret(&manifests[index], &originals[index]), 0);
        assert_eq!(applied["hooks"][0]["hookId"], originals[index].id);
    }

    // It gave a later hook the first one's name.
    shell.gitlab.add_hook(SHOP, json!({"url": "https://later.test/"}));
    let (before, later) =
        (shell.gitlab.hooks(SHOP), json!({"url": "https://later.test/", "name": "", "onConflict": "Adopt"}));
    assert!(shell.run("apply -f -", &webhook("acme-shop", later), 1).stderr.contains("give the manifest another name"));
    assert_eq!(shell.gitlab.hooks(SHOP), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_ambiguous_adoption_is_a_conflict_that_leaves_every_hook_as_it_was() {
    let variable = |value| json!([{"key": "path", "value": value}]);
    let chat = |value, more| {
        let mut hook = json!({"url": "https://chat.test/{path}", "url_variables": variable(value)});
        testbed::merge_patch(&mut hook, &more);
        hook
    };
    let ours = json!({"url": "https://chat.test/{path}", "urlVariables": [{"name": "path", "value": "ours"}], "onConflict": "Adopt"});
    let (plain, adopt) = (json!({"url": "https://ci.test/hook"}), json!({"onConflict": "Adopt"}));
    let dotted = json!({"custom_headers": [{"key": "a.b", "value": "1"}]});
    for (hooks, spec, named, says) in [
        (vec![chat("theirs", json!({}))], &ours, None, "may deliver elsewhere"),
        (vec![chat("theirs", dotted)], &ours, None, "may deliver elsewhere"),
        (vec![chat("theirs", json!({}))], &ours, Some("#"), "may deliver elsewhere"),
        (vec![plain.clone(), plain.clone()], &adopt, None, "nothing shows that"),
        (vec![plain.clone()], &adopt, Some("999"), "nothing shows that"),
        (vec![plain], &adopt, Some("#@2020-01-01T00:00:00Z"), "nothing shows that"),
        (vec![json!({"url": "HTTPS://ci.test:443/%68ook"})], &json!({}), None, "has the same URL"),
    ] {
        let shell = Shell::new().await;
        let ids = Vec::from_iter(hooks.into_iter().map(|hook| shell.gitlab.add_hook(SHOP, hook)));
        let mut manifest: Value = serde_json::from_str(&webhook("ci", spec.clone())).unwrap();
        manifest["metadata"]["annotations"] =
            json!({IMPORTED_FROM: named.map(|name| name.replace('#', &ids[0].to_string()))});
        let before = shell.gitlab.hooks(SHOP);
        let error = shell.json("apply -f -", &manifest.to_string(), 1)["hooks"][0]["error"].take();
        assert!(error["reason"] == "Conflict" && error["message"].as_str().unwrap().contains(says), "{error}");
        assert_eq!(shell.gitlab.hooks(SHOP), before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_is_adopted_by_where_it_delivers_and_spared_from_pruning_meanwhile() {
    let shell = Shell::new().await;
    let id = shell.gitlab.add_hook(SHOP, json!({"url": "https://builder:s3cr3t@ci.test/hook"}));
    let variables = json!([{"name": "password", "valueFrom": secret_ref("ci", "password")}]);
    let adopter =
        json!({"url": "https://builder:{password}@ci.test/hook", "urlVariables": variables, "onConflict": "Adopt"});
    let pruner = webhook("pruner", json!({"url": "https://other.test/", "pruneUnmanaged": true}));
    let input = format!("{pruner}{}{}", webhook("ci", adopter), secret("ci", json!({"password": "s3cr3t"})));
    shell.run("apply -f - --concurrency 1", &input, 0);
    let [adopted, _] = shell.gitlab.hooks(SHOP).try_into().unwrap();
    assert_eq!((adopted.id, &*adopted.url), (id, "https://builder:{password}@ci.test/hook"));
    assert_eq!(adopted.effective_url().unwrap(), "https://builder:s3cr3t@ci.test/hook");
}

#[tokio::test(flavor = "multi_thread")]
async fn whoever_gives_an_id_needs_no_path_to_get_through() {
    let shell = Shell::new().await;
    shell.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/hook"}));
    shell.gitlab.state().settings.gateway.decodes_slashes = true;
    let id = shell.gitlab.state().project(SHOP).id;
    // The group was made just after its first project.
    assert_eq!(import(&shell, &format!("--group {}", id + 1)), import(&shell, &id.to_string()));
    let applied = shell.run("apply -f -", &import(&shell, &id.to_string())[0].to_string(), 0);
    assert_eq!(applied.stderr, "Applied: 1 updated.\n");
}
