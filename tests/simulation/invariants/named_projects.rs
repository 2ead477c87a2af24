//! These invariants say where a new hook may appear. A hook carries its secrets, so it must reach only a project that
//! somebody named.

use serde_json::Value;
use testbed::api_server::{Id, Object, is_deleting};
use testbed::gitlab::{Parent, Project};

use super::hook_writes::Write;
use crate::simulation::accounts::Place;
use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{OPERATOR_NAMESPACE, instance_at};

const NAMED: &str = "no hook reaches a project that nobody named";
const STAYS: &str = "a hook stays with its project when another takes the path";
const SAME_GROUP: &str = "a Set stays with its group when another takes the path";
const FALLBACK: &str = "a fallback gives a Set no new hook";

/// Checks a new hook that has the mark of `subject`.
pub fn check_new_hook(write: &Write, subject: &str, parent: Parent) -> CheckResult {
    let (intent, place) = (&write.bookkeeping.intent, write.place(parent));
    let versions = Vec::from_iter(write.versions.of(&id_of(subject)).into_iter().flatten());
    let is_in_spec = versions.iter().any(|object| intent.has_led_to(reference(object), place));
    require!(is_in_spec, NAMED, subject, "made a hook on {}", write.path(parent));
    let Some(set) = set_of(subject) else { return stays_with_its_project(write, subject, &versions, place) };
    // A child that has lost its Set, or never had one, names its project itself.
    if intent.made_by_hand.contains(subject) || versions.iter().any(|child| owner(child).is_null()) {
        return Ok(());
    }
    let sets = Vec::from_iter(write.versions.of(&set_id(set)).into_iter().flatten());
    let is_deployed = |set: &Object| is_deployed_by(set) && intent.has_deployed(namespace(set), place);
    let is_selected = intent.has_selected(set, place) || sets.iter().any(is_deployed);
    require!(is_selected, NAMED, subject, "made a hook on {}, which its Set never selected", write.path(parent));
    stays_with_its_group(write, set, subject, place)?;
    is_not_from_a_fallback(write, set, subject, place)
}

/// Checks that a Set gives no new child a hook in a group that has merely taken the path of the one that it listed. It
/// may do so once its own group is hidden or marked for deletion.
fn stays_with_its_group(write: &Write, set: &str, child: &str, place: Place) -> CheckResult {
    let aspect = |set: &Value| {
        let listing = &set["status"]["listing"];
        [&set["spec"]["connectionRef"], &listing["connection"], &listing["gitlabUrl"]].map(Value::clone)
    };
    let Some(first) = write.versions.unchanged(&set_id(set), aspect) else { return Ok(()) };
    let listing = &first["status"]["listing"];
    let (Some(path), Some(group)) = (first["spec"]["projects"]["group"].as_str(), listing["id"].as_u64()) else {
        return Ok(());
    };
    let is_at_home = write.versions.addresses_of(&first).iter().all(|address| listing["gitlabUrl"] == *address);
    if !is_at_home || instance_at(text(&listing["gitlabUrl"])) != place.instance {
        return Ok(());
    }
    let round = &write.bookkeeping.intent.round;
    let group_path = write.path(Parent::Group(group));
    let is_within = |project: &str, group: &str| project.starts_with(&format!("{group}/"));
    let shows_the_group = |project: &Project| {
        let place = Place::project(place.instance, project.id);
        is_within(&project.path, &group_path)
            && round.was_always_managed_from(namespace(&first), place)
            && !round.was_marked_for_deletion(place)
    };
    let is_in_use = write.env.gitlabs[place.instance].state().all_projects().any(shows_the_group);
    let project_path = write.path(place.parent);
    let has_followed_the_path = group_path != path
        && is_within(&project_path, path)
        && round.has_kept_its_path(place)
        && write.versions.of(&id_of(child))[0].is_none();
    require!(!is_in_use || !has_followed_the_path, SAME_GROUP, child, "made a hook on {project_path}");
    Ok(())
}

/// Checks that a webhook which was Ready, and whose spec and connection still lead where they did, makes no hook on
/// another project. It may go to whatever has its path once its own project is gone, hidden or marked for deletion.
fn stays_with_its_project(write: &Write, subject: &str, versions: &[Object], place: Place) -> CheckResult {
    let round = &write.bookkeeping.intent.round;
    let Some(home @ Place { parent: Parent::Project(id), .. }) = round.homes.get(subject).copied() else {
        return Ok(());
    };
    let first = &versions[0];
    let aspect = |object: &Value| (reference(object).clone(), object["spec"]["connectionRef"].clone());
    let has_to_stay = versions.iter().all(|object| aspect(object) == aspect(first) && !is_deleting(object))
        && write.versions.addresses_of(first).iter().all(|at| first["status"]["placement"]["gitlabUrl"] == *at)
        && write.env.gitlabs[home.instance].state().find("projects", &id.to_string()).is_some()
        && round.was_always_managed_from(namespace(first), home)
        && !round.was_marked_for_deletion(home);
    require!(place == home || !has_to_stay, STAYS, subject, "left project {id} for {:?}", place.parent);
    Ok(())
}

/// Checks that a Set whose `connectionRef` nobody has edited does not give a hook to a project that only the token of
/// another connection can manage.
fn is_not_from_a_fallback(write: &Write, set: &str, child: &str, place: Place) -> CheckResult {
    let round = &write.bookkeeping.intent.round;
    let Some(intent) = round.sets.get(set) else { return Ok(()) };
    let first = &intent.at_round_start;
    let (own, other) = match listed_through(first) {
        Some("GitLabConnection") => (namespace(first), OPERATOR_NAMESPACE),
        // Any other Set takes on a new connection of its namespace at once.
        Some(_) if first["spec"]["projects"]["all"] == true => (OPERATOR_NAMESPACE, namespace(first)),
        _ => return Ok(()),
    };
    let sets = write.versions.of(&Id::of(first));
    let is_unedited = sets.iter().flatten().all(|set| set["spec"]["connectionRef"]["kind"].is_null());
    let has_one_address = write.versions.addresses_of(first).iter().all(|address| *address == intent.addresses[0]);
    // Any other Set takes the new connection on if that lists just its children, and later projects then count. That
    // cannot have happened if this project has been in the new connection's listing all along.
    let cannot_have_taken_it_on = first["spec"]["projects"]["all"] == true
        || (round.has_only_had_an_administrator(other)
            && write.was_always_granted(namespace(first), place)
            && !is_deployed_by(first));
    let is_from_a_fallback = is_unedited
        && has_one_address
        && cannot_have_taken_it_on
        && round.homes.keys().any(|sibling| set_of(sibling) == Some(set))
        && write.versions.of(&id_of(child))[0].is_none()
        && intent.selected_throughout.contains(&place)
        && round.has_had_a_token(own)
        && !round.was_ever_managed_from(own, place);
    require!(!is_from_a_fallback, FALLBACK, child, "made a hook on {}", write.path(place.parent));
    Ok(())
}
