//! Reads and patches the `glhook.dev/placements` annotation, which lists each project, group or instance where an
//! object may have a hook. `docs/stored-formats.md` describes its format.
//!
//! Each such *placement* is written together with the finalizer, before the first write to GitLab there. So a hook is
//! found again even if the operator dies right after creating it and the spec then points elsewhere. Whoever can edit
//! the object can edit the annotation, so it only says where to look. What may be changed there is decided by the
//! ownership marks in the hooks' descriptions, and by the connection's `spec.grants`.

use serde_json::{Value, json};

use crate::api::{Kind, PLACEMENTS, PathOrId, Placement, WebhookStatus};
use crate::controller::access::Session;
use crate::controller::cache::Webhook;
use crate::engine::target_for_kind;
use crate::gitlab::Target;

/// Returns every project, group or instance where the webhook may have a hook, according to its `glhook.dev/placements`
/// annotation or its status. If both have the same one, the status's copy is used, because it is the more complete.
pub fn all(webhook: &Webhook, status_draft: &WebhookStatus) -> Vec<Placement> {
    let recorded = webhook.recorded_placements();
    match &status_draft.placement {
        Some(in_status) => with(recorded, in_status),
        None => recorded,
    }
}

/// Returns `places` with `place` as the last entry, and without any older entry for the same project or group on the
/// same GitLab.
pub fn with(mut places: Vec<Placement>, place: &Placement) -> Vec<Placement> {
    places.retain(|other| !other.is_same_place(place));
    places.push(place.clone());
    places
}

/// Returns the GitLab and the project or group where the spec wants the hook. If the webhook has already followed the
/// spec's path to a project or group, it stays with that one's ID, whatever has the path now.
///
/// The path that the grants last allowed is taken only from the status. An ID from the annotation is therefore looked
/// up and checked against the grants before its hooks are read.
pub fn wanted(parent: &PathOrId, session: &Session, webhook: &Webhook, status_draft: &WebhookStatus) -> Placement {
    let here = session.placement(parent);
    if let Some(in_status) = &status_draft.placement
        && in_status.has_same_reference(&here)
    {
        return Placement { id: in_status.id, granted_path: in_status.granted_path.clone(), ..here };
    }
    if here.reference.parse::<u64>().is_ok() {
        return here;
    }
    let recorded = webhook.recorded_placements().into_iter().rfind(|place| place.has_same_reference(&here));
    Placement { id: recorded.and_then(|place| place.id), ..here }
}

/// Returns true if the object has the finalizer, and its annotation of where it may have a hook lists the project or
/// group `place` with the same reference and connection. The entry may lack the ID.
pub fn is_recorded(webhook: &Webhook, place: &Placement) -> bool {
    recorded_entry(webhook, place).is_some()
}

/// Does the same as [`is_recorded`], but also requires the entry to have the ID, if `place` has one.
pub fn is_recorded_with_id(webhook: &Webhook, place: &Placement) -> bool {
    recorded_entry(webhook, place).is_some_and(|entry| place.id.is_none() || entry.id == place.id)
}

fn recorded_entry(webhook: &Webhook, place: &Placement) -> Option<Placement> {
    if !webhook.has_finalizer() {
        return None;
    }
    let is_entry = |other: &Placement| {
        other.is_same_place(place) && other.has_same_reference(place) && other.connection == place.connection
    };
    webhook.recorded_placements().into_iter().rfind(is_entry)
}

/// Returns the projects or groups among `places` that are not `here`. One whose path has passed to `here` is named by
/// its ID, so that no message about it seems to be about `here`.
pub fn other_than(mut places: Vec<Placement>, here: &Placement) -> Vec<Placement> {
    places.retain(|place| !place.is_same_place(here));
    for place in &mut places {
        if let Some(id) = place.id
            && place.has_same_reference(here)
        {
            place.reference = id.to_string();
        }
    }
    places
}

/// Returns the merge patch that records `places` in an annotation as the projects or groups where the webhook may have
/// a hook, and adds the finalizer if it is missing.
pub fn recording_patch(webhook: &Webhook, places: &[Placement]) -> Value {
    let mut metadata = json!({"annotations": {PLACEMENTS: json!(places).to_string()}});
    if !webhook.has_finalizer() {
        metadata["finalizers"] = webhook.finalizers(true).into();
    }
    json!({"metadata": metadata})
}

/// Returns the merge patch that removes the finalizer and the annotation that lists where the webhook may have a hook.
pub fn clearing_patch(webhook: &Webhook) -> Value {
    json!({"metadata": {"annotations": {PLACEMENTS: null}, "finalizers": webhook.finalizers(false)}})
}

/// Returns the hook ID in the status, if the status says that this hook is on the project, group or instance `place`.
pub fn known_hook(status: &WebhookStatus, place: &Placement) -> Option<u64> {
    let in_status = status.placement.as_ref()?;
    if in_status.is_same_place(place) { status.hook_id } else { None }
}

/// Returns how requests to GitLab address the project, group or instance `place`. The numeric ID is used where it is
/// known, so that renaming the project or group changes nothing.
pub fn target_of(kind: Kind, place: &Placement) -> Target {
    match place.id {
        Some(id) => target_for_kind(kind, id),
        None => target_for_kind(kind, &place.reference),
    }
}
