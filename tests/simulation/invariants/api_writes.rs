//! These invariants must hold for everything that the operator writes to the API server or to its log.

use serde_json::Value;
use testbed::api_server::{Change, Id, Object, is_deleting};
use testbed::gitlab::Hook;

use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{Bookkeeping, TestEnv, instance_at, object_of};

const SECRET: &str = "secrets stay secret";
const PATHS: &str = "no path outside a grant is shown";
const CHILD_DELETION: &str = "a Set deletes only children that no longer match";
const NO_CHILD_EVENTS: &str = "a Set speaks for its children";
const TOKEN_NOT_BLAMED: &str = "a refusal that is not GitLab's never blames the token";
const TAKEN_BACK: &str = "a Set takes back only a child that has its label";
const WAITS: &str = "a deletion waits for as long as GitLab is down";
const IDS: &str = "an ID belongs to one GitLab";

pub fn has_no_secret(output: &str) -> CheckResult {
    require!(!output.contains("s3cr3t") && !output.contains("glpat-"), SECRET, "", "shows in {output}");
    Ok(())
}

/// Checks that an Event is not about a Set's child, unless it is `HookLeftBehind`. The rule applies only to a child
/// that has had the same owner for the whole round.
pub fn child_has_no_events(env: &TestEnv, event: &Value) -> CheckResult {
    let api = env.api.lock();
    let about = &event["regarding"];
    let versions = ObjectVersions { api: &api, since: env.bookkeeping.lock().round_start_version };
    let id = Id::new(WEBHOOKS, text(&about["namespace"]), text(&about["name"]));
    let is_child = versions.unchanged(&id, |child| owner(child).clone()).is_some_and(|child| !owner(&child).is_null());
    require!(
        !is_child || event["reason"] == "HookLeftBehind",
        NO_CHILD_EVENTS,
        &id,
        "has an Event {}",
        event["reason"]
    );
    Ok(())
}

pub fn check(env: &TestEnv, change: &Change) -> CheckResult {
    let api = env.api.lock();
    let mut bookkeeping = env.bookkeeping.lock();
    let Bookkeeping { safeguards, intent, .. } = &mut *bookkeeping;
    safeguards.check(&api, &intent.round, change)?;
    let versions = ObjectVersions { api: &api, since: bookkeeping.round_start_version };
    let blames_token = |object: &Object| reason(object) == "Unauthorized" && !says_archived(object);
    let is_blamed = change.after.as_ref().is_some_and(blames_token);
    // A member's role is always too low for the hooks of a group or an instance.
    let may_lack_a_role = match &*change.id.resource {
        GROUP_WEBHOOKS | SYSTEM_WEBHOOKS => env.has_members,
        WEBHOOKS => bookkeeping.accounts.has_had_a_developer,
        _ => false,
    };
    let is_to_blame = bookkeeping.has_refused_tokens || may_lack_a_role;
    require!(!is_blamed || is_to_blame, TOKEN_NOT_BLAMED, &change.id, "blames the token");
    if let (Some(before), None) = (&change.before, &change.after) {
        has_waited_for_gitlab(env, &versions, &bookkeeping, before)?;
    }
    let Some(child) = change.after.as_ref().or(change.before.as_ref()).filter(|child| !owner(child).is_null()) else {
        return Ok(());
    };
    let set = Id::new(SETS, namespace(child), text(&owner(child)["name"]));
    let before = change.before.as_deref().unwrap_or(&Value::Null);
    let is_taken_over = change.before.is_some() && owner(before).is_null();
    let was_labelled = before["metadata"]["labels"][SET_LABEL] == set.name;
    require!(!is_taken_over || was_labelled, TAKEN_BACK, subject(child), "was taken over");
    if annotation(before, PROJECT_PATH) != annotation(child, PROJECT_PATH) {
        shows_granted_path(&versions, &bookkeeping, child)?;
    }
    if change.before.is_none() {
        stays_in_its_group(&versions, &set, child)?;
    } else if !is_deleting(before) && change.after.as_ref().is_none_or(|after| is_deleting(after)) {
        let was_settled = versions.of(&set)[0].as_ref().is_some_and(|set| reason(set) == "Synced");
        require!(bookkeeping.sets_may_change || !was_settled, CHILD_DELETION, subject(child), "was deleted");
    }
    Ok(())
}

/// Checks that a webhook is not released while its hook is in use, if the operator has had all that it needs to remove
/// that hook: the namespace's own connection at the same address, and an administrator's token.
fn has_waited_for_gitlab(
    env: &TestEnv,
    versions: &ObjectVersions,
    bookkeeping: &Bookkeeping,
    released: &Value,
) -> CheckResult {
    let (subject, tenant) = (subject(released), namespace(released));
    let placement = &released["status"]["placement"];
    let is_suspended = |set: &Object| set["spec"]["template"]["spec"]["suspend"] == true;
    let sets = set_of(&subject).map(|set| versions.of(&set_id(set))).unwrap_or_default();
    let connection = versions.unchanged(&Id::new(CONNECTIONS, tenant, "default"), |one| one["spec"]["url"].clone());
    let could_remove_it = released["kind"] == "ProjectWebhook"
        && released["spec"]["suspend"] != true
        && annotation(released, KEEP_HOOK).is_null()
        && !sets.iter().flatten().any(is_suspended)
        && placement["connection"] == "GitLabConnection/default"
        && connection.is_some_and(|connection| placement["gitlabUrl"] == address(&connection))
        && versions.unchanged(&Id::new("secrets", tenant, "gitlab"), |_| ()).is_some()
        && bookkeeping.intent.round.has_only_had_an_administrator(tenant);
    let gitlab = env.gitlabs[instance_at(text(&placement["gitlabUrl"]))].state();
    let is_left = |hook: &Hook| released["status"]["hookId"] == hook.id && object_of(hook) == Some(&subject);
    let has_left_it = gitlab.all_hooks().any(is_left) && !bookkeeping.drifted.contains(&subject);
    require!(!could_remove_it || !has_left_it, WAITS, subject, "was released, and its hook is still there");
    Ok(())
}

fn shows_granted_path(versions: &ObjectVersions, bookkeeping: &Bookkeeping, child: &Value) -> CheckResult {
    let (path, tenant) = (text(annotation(child, PROJECT_PATH)), namespace(child));
    let sets = versions.of(&Id::new(SETS, tenant, text(&owner(child)["name"])));
    let may_use_its_own = |set: &Object| set["spec"]["connectionRef"]["kind"] != "ClusterGitLabConnection";
    let mut connections = versions.of(&cluster_connection());
    if sets.iter().all(Option::is_none) || sets.iter().flatten().any(may_use_its_own) {
        connections.extend(versions.of(&Id::new(CONNECTIONS, tenant, "default")));
    }
    connections.push(bookkeeping.deleted_cluster_connection.clone());
    let is_granted = connections.iter().flatten().any(|connection| permits(connection, Some(tenant), path, false));
    require!(is_granted, PATHS, subject(child), "was told of {path}");
    Ok(())
}

/// Checks that a new child is in the same top-level group as its siblings. A Set that names its group by ID would break
/// this rule if it used the ID on another GitLab.
fn stays_in_its_group(versions: &ObjectVersions, set: &Id, child: &Value) -> CheckResult {
    let aspect = |set: &Value| (reference(set).clone(), set["spec"]["connectionRef"].clone());
    let is_of_a_group = |set: &Object| !set["spec"]["projects"]["group"].is_null();
    let Some(set) = versions.unchanged(set, aspect).filter(is_of_a_group).filter(|set| reason(set) == "Synced") else {
        return Ok(());
    };
    // Transfers take groups and projects between the other top-level groups, and never into `hr` or out of it.
    let group_of = |child: &Value| Some(annotation(child, PROJECT_PATH).as_str()?.starts_with("hr/"));
    let siblings = children(versions.api, &set);
    let has_stranger =
        siblings.iter().filter_map(|sibling| group_of(sibling)).any(|group| Some(group) != group_of(child));
    require!(!has_stranger, IDS, subject(child), "is in another group than its siblings");
    Ok(())
}
