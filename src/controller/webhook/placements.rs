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

/// Returns the GitLab and the project or group where the spec wants the hook. If the status names the same one, its
/// numeric ID and the path at which the namespace was last allowed to use it are copied from there.
pub fn wanted(parent: &PathOrId, session: &Session, status_draft: &WebhookStatus) -> Placement {
    let here = session.placement(parent);
    match &status_draft.placement {
        Some(in_status) if in_status.is_same_place(&here) => {
            Placement { id: in_status.id, granted_path: in_status.granted_path.clone(), ..here }
        }
        _ => here,
    }
}

/// Returns true if the object has the finalizer, and its annotation of where it may have a hook lists the project or
/// group `place` with the same connection.
pub fn is_recorded(webhook: &Webhook, place: &Placement) -> bool {
    let is_same = |other: &Placement| other.is_same_place(place) && other.connection == place.connection;
    webhook.has_finalizer() && webhook.recorded_placements().iter().any(is_same)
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
