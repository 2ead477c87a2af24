//! What must hold of everything that the operator writes to the API server, or logs.

use serde_json::Value;
use testbed::api_server::{Change, Id, Object, is_deleting};

use crate::simulation::history::{Verdict, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{Notes, World};

const SECRET: &str = "secrets stay secret";
const PATHS: &str = "no path outside a grant is shown";
const DEPARTURES: &str = "a Set deletes only children that no longer match";
const BATCHES: &str = "a Set speaks for its children";
const FORM: &str = "a refusal that is not GitLab's never blames the token";
const IDS: &str = "an ID belongs to one GitLab";

pub fn has_no_secret(output: &str) -> Verdict {
    require!(!output.contains("s3cr3t") && !output.contains("glpat-"), SECRET, "", "shows in {output}");
    Ok(())
}

/// Only for a child that has been its Set's all through the storm.
pub fn set_speaks_for_its_children(world: &World, event: &Value) -> Verdict {
    let (api, about) = (world.api.lock(), &event["regarding"]);
    let views = Views { api: &api, since: world.notes.lock().calm_version };
    let id = Id::new(WEBHOOKS, text(&about["namespace"]), text(&about["name"]));
    let is_child = views.steady(&id, |child| owner(child).clone()).is_some_and(|child| !owner(&child).is_null());
    require!(!is_child || event["reason"] == "HookLeftBehind", BATCHES, &id, "has an Event {}", event["reason"]);
    Ok(())
}

pub fn check(world: &World, change: &Change) -> Verdict {
    let (api, notes) = (world.api.lock(), world.notes.lock());
    let views = Views { api: &api, since: notes.calm_version };
    let blamed = change.after.as_ref().filter(|object| reason(object) == "Unauthorized" && !notes.has_refused_tokens);
    require!(blamed.is_none(), FORM, &change.id, "blames the token");
    let Some(child) = change.after.as_ref().or(change.before.as_ref()).filter(|child| !owner(child).is_null()) else {
        return Ok(());
    };
    let set = Id::new(SETS, namespace(child), text(&owner(child)["name"]));
    let before = change.before.as_deref().unwrap_or(&Value::Null);
    if annotation(before, PROJECT_PATH) != annotation(child, PROJECT_PATH) {
        shows_granted_path(&views, &notes, child)?;
    }
    if change.before.is_none() {
        stays_in_its_group(&views, &set, child)?;
    } else if !is_deleting(before) && change.after.as_ref().is_none_or(|after| is_deleting(after)) {
        let was_settled = views.of(&set)[0].as_ref().is_some_and(|set| reason(set) == "Synced");
        require!(notes.reshaped || !was_settled, DEPARTURES, subject(child), "was deleted");
    }
    Ok(())
}

fn shows_granted_path(views: &Views, notes: &Notes, child: &Value) -> Verdict {
    let (path, tenant) = (text(annotation(child, PROJECT_PATH)), namespace(child));
    let mut ways = [views.of(&cluster_connection()), views.of(&Id::new(CONNECTIONS, tenant, "default"))].concat();
    ways.push(notes.deleted_cluster_connection.clone());
    let is_granted = ways.iter().flatten().any(|connection| permits(connection, Some(tenant), path, false));
    require!(is_granted, PATHS, subject(child), "was told of {path}");
    Ok(())
}

/// For a Set that names its group by ID.
fn stays_in_its_group(views: &Views, set: &Id, child: &Value) -> Verdict {
    let aspect = |set: &Value| (reference(set).clone(), set["spec"]["connectionRef"].clone());
    let is_of_a_group = |set: &Object| set["spec"]["projects"]["all"] != true;
    let Some(set) = views.steady(set, aspect).filter(is_of_a_group).filter(|set| reason(set) == "Synced") else {
        return Ok(());
    };
    let group_of = |child: &Value| Some(annotation(child, PROJECT_PATH).as_str()?.split('/').next()?.to_owned());
    let siblings = children(views.api, &set);
    let stranger =
        siblings.iter().filter_map(|sibling| group_of(sibling)).find(|group| Some(group) != group_of(child).as_ref());
    require!(stranger.is_none(), IDS, subject(child), "is in another group than its siblings, {stranger:?}");
    Ok(())
}
