//! Decides which object takes over a hook that a deleted webhook orphans.
//!
//! GitOps tools rename an object by applying the new one and then deleting the old. The new object cannot adopt a hook
//! whose description still marks it as the old object's, so it creates its own. The orphaned hook would stay beside
//! that one, and each event would arrive twice. The orphaned hook is therefore marked for the new object, which keeps
//! it and deletes the hook that it created.
//!
//! Nobody else can adopt or prune a hook with that mark. So it goes only to an object that has recorded the hook's very
//! project or group, and whose finalizer will make it look there. Otherwise the hook loses its mark.

use super::placements;
use crate::api::{HookSettings, Placement};
use crate::controller::cache::{Cache, IndexKey, Webhook};
use crate::controller::conditions::Status;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{ImportSource, Reason};

/// A `Handover` says what becomes of the ownership mark of a hook that is about to be orphaned.
#[derive(Debug, PartialEq)]
pub enum Handover {
    To(ObjectKey),
    /// An object may be about to create its own hook beside this one, and has not said so yet. The reason is that of an
    /// outage which holds that object up.
    Undecided(Option<Reason>),
    Nobody,
}

/// Decides which object takes over the hook `id` on the project or group `place`, which `webhook` is about to orphan.
pub fn decide(cache: &Cache, key: &ObjectKey, webhook: &Webhook, place: &Placement, id: u64) -> Handover {
    let mut handover = Handover::Nobody;
    for other in candidates(cache, key, webhook, place).unwrap_or_default() {
        let Some(new_owner) = cache.webhooks.get(&other) else { continue };
        if !can_take_over(&new_owner, webhook, id) {
            continue;
        }
        match handover_to(other, &new_owner, place) {
            Handover::To(other) => return Handover::To(other),
            Handover::Undecided(reason) => handover = Handover::Undecided(reason),
            Handover::Nobody => {}
        }
    }
    handover
}

/// Decides whether the object `key`, whose spec fits, will look at the hooks of `place`.
fn handover_to(key: ObjectKey, new_owner: &Webhook, place: &Placement) -> Handover {
    let Ok(spec) = &new_owner.spec else { return Handover::Nobody };
    let failure = if new_owner.has_current_status() { new_owner.status.not_ready_reason() } else { None };
    let is_shut_out = failure.is_some_and(|reason| reason == Reason::NotPermitted || reason.is_parent_missing());
    if is_shut_out || new_owner.is_deleting() {
        return Handover::Nobody;
    }
    let in_spec = Placement { reference: spec.parent.to_string(), ..place.clone() };
    let own_place =
        placements::all(new_owner, &new_owner.status).into_iter().rfind(|own| own.has_same_reference(&in_spec));
    match (own_place, failure) {
        (Some(own), _) if own.id != place.id => Handover::Nobody,
        (Some(_), _) if new_owner.has_finalizer() => Handover::To(key),
        (_, Some(reason)) if reason.is_outage() => Handover::Undecided(Some(reason)),
        (_, Some(_)) => Handover::Nobody,
        (_, None) => Handover::Undecided(None),
    }
}

/// Returns the objects with `onConflict: Adopt` that have the same kind, namespace, connection and URL as `webhook`, and
/// whose spec names `place`.
fn candidates(cache: &Cache, key: &ObjectKey, webhook: &Webhook, place: &Placement) -> Option<Vec<ObjectKey>> {
    let connection = cache.connection_of(key)?;
    let address = cache.connections.get(&connection)?.address()?;
    if address.as_str() != place.gitlab_url {
        return None;
    }
    let url = &webhook.spec.as_ref().ok()?.settings.url;
    // Candidates for the new owner are looked up under two keys, because a spec may name the project or group either as
    // the deleted object's spec did or by its numeric ID.
    let references = [Some(place.reference.to_lowercase()), place.id.map(|id| id.to_string())];
    let candidates_at = |reference: String| {
        cache.webhooks.find(&IndexKey::MayTakeOver(&reference, url), key.namespace_if_any(), usize::MAX)
    };
    let candidates = references.into_iter().flatten().flat_map(candidates_at);
    let is_alike =
        |other: &ObjectKey| other.kind == key.kind && cache.connection_of(other).as_ref() == Some(&connection);
    Some(candidates.filter(is_alike).collect())
}

/// Returns true if `new_owner` can take over the hook `id` from `old_owner`. Their two hooks then become one, which is
/// allowed only if the receiver loses no delivery by that.
fn can_take_over(new_owner: &Webhook, old_owner: &Webhook, id: u64) -> bool {
    let (Ok(new), Ok(old)) = (&new_owner.spec, &old_owner.spec) else { return false };
    let would_adopt = new_owner
        .import_source()
        .is_ok_and(|import_source| import_source == ImportSource::Unknown || import_source.hook_id() == Some(id));
    // Renaming an object creates the new object, and so its hook, after the old one. GitLab's hook IDs only grow, so an
    // object whose hook has a lower ID than the orphaned hook is not the old object under a new name.
    let came_later = new_owner.status.hook_id.is_none_or(|own| own > id);
    would_adopt && came_later && !new.settings.suspend && delivers_all_of(&new.settings, &old.settings)
}

/// Returns true if a hook with the `new` settings sends every request that a hook with the `old` settings sends.
fn delivers_all_of(new: &HookSettings, old: &HookSettings) -> bool {
    // The pattern has no `..`, so a new field of the spec does not compile until it is handled here.
    let HookSettings {
        events,
        url,
        url_variables,
        custom_headers,
        token,
        signing_token,
        branch_filter,
        custom_webhook_template,
        custom_webhook_template_from,
        // The fields below are not compared, so a hook can be handed over to an object that sets them differently.
        name: _,
        description: _,
        enable_ssl_verification: _,
        interval: _,
        suspend: _,
        deletion_policy: _,
        on_conflict: _,
        prune_unmanaged: _,
        delivery: _,
    } = old;
    events.iter().all(|event| new.events.contains(event))
        && new.url == *url
        && new.url_variables == *url_variables
        && new.custom_headers == *custom_headers
        && new.token == *token
        && new.signing_token == *signing_token
        && new.branch_filter == *branch_filter
        && new.custom_webhook_template == *custom_webhook_template
        && new.custom_webhook_template_from == *custom_webhook_template_from
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::api::IMPORTED_FROM;
    use crate::controller::cache::from_json;

    #[test]
    fn only_a_later_object_that_delivers_the_same_inherits() {
        struct Case {
            edit: Value,
            inherits: bool,
        }
        let webhook = |edit: Value| {
            let spec =
                json!({"project": 1, "url": "https://a.test/", "onConflict": "Adopt", "events": ["push", "job"]});
            let mut object = json!({"metadata": {"name": "new"}, "spec": spec});
            testbed::merge_patch(&mut object, &edit);
            from_json(object)
        };
        let imported_from = |id| json!({"metadata": {"annotations": {IMPORTED_FROM: id}}});
        let cases = [
            Case { edit: json!({}), inherits: true },
            Case { edit: json!({"status": {"hookId": 8}}), inherits: true },
            Case { edit: json!({"spec": {"name": "Other", "events": ["job", "push", "note"]}}), inherits: true },
            Case { edit: imported_from("7"), inherits: true },
            Case { edit: imported_from("8"), inherits: false },
            Case { edit: json!({"status": {"hookId": 6}}), inherits: false },
            Case { edit: json!({"spec": {"suspend": true}}), inherits: false },
            Case { edit: json!({"spec": {"events": ["push"]}}), inherits: false },
            Case { edit: json!({"spec": {"branchFilter": {"pattern": "main"}}}), inherits: false },
            Case { edit: json!({"spec": {"customHeaders": [{"name": "X-Team", "value": "other"}]}}), inherits: false },
        ];
        for Case { edit, inherits } in cases {
            assert_eq!(can_take_over(&webhook(edit.clone()), &webhook(json!({})), 7), inherits, "{edit}");
        }
    }
}
