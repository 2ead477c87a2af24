//! The record of where a hook may be.
//!
//! It is written with the finalizer, before the first write to a place. So a
//! hook is found again even if the operator dies right after creating it and
//! the spec then points elsewhere. Whoever can edit the object can edit the
//! record, so it only says where to look: marks and grants decide the rest.

use serde_json::{Value, json};

use crate::api::{Kind, PLACEMENTS, Placement, Reference, WebhookStatus};
use crate::controller::access::Session;
use crate::controller::cache::Webhook;
use crate::engine::target;
use crate::gitlab::Target;

/// Every place in the record or the status. The status knows more of its own.
pub fn all(webhook: &Webhook, status_draft: &WebhookStatus) -> Vec<Placement> {
    let recorded = webhook.recorded_places();
    match &status_draft.placement {
        Some(in_status) => with(recorded, in_status),
        None => recorded,
    }
}

/// With `place` last, and in place of any entry for it.
pub fn with(mut places: Vec<Placement>, place: &Placement) -> Vec<Placement> {
    places.retain(|other| !other.is_same_place(place));
    places.push(place.clone());
    places
}

/// Where the spec wants the hook, with what is already known of that place.
pub fn wanted(parent: &Reference, session: &Session, status_draft: &WebhookStatus) -> Placement {
    let here = session.place(parent);
    match &status_draft.placement {
        Some(in_status) if in_status.is_same_place(&here) => {
            Placement { id: in_status.id, granted_path: in_status.granted_path.clone(), ..here }
        }
        _ => here,
    }
}

pub fn is_recorded(webhook: &Webhook, place: &Placement) -> bool {
    let is_it = |other: &Placement| other.is_same_place(place) && other.connection == place.connection;
    webhook.has_finalizer() && webhook.recorded_places().iter().any(is_it)
}

/// The patch that makes `placements` the record, with the finalizer.
pub fn recording_patch(webhook: &Webhook, places: &[Placement]) -> Value {
    let mut metadata = json!({"annotations": {PLACEMENTS: json!(places).to_string()}});
    if !webhook.has_finalizer() {
        metadata["finalizers"] = webhook.finalizers(true).into();
    }
    json!({"metadata": metadata})
}

/// The patch that takes the record and the finalizer away.
pub fn clearing_patch(webhook: &Webhook) -> Value {
    json!({"metadata": {"annotations": {PLACEMENTS: null}, "finalizers": webhook.finalizers(false)}})
}

/// The hook that the status names, if it names one at `place`.
pub fn known_hook(status_draft: &WebhookStatus, place: &Placement) -> Option<u64> {
    let is_there = status_draft.placement.as_ref().is_some_and(|in_status| in_status.is_same_place(place));
    status_draft.hook_id.filter(|_| is_there)
}

/// By its ID where that is known, so that a rename changes nothing.
pub fn target_of(kind: Kind, place: &Placement) -> Target {
    place.id.map_or_else(|| target(kind, &place.reference), |id| target(kind, id))
}
