//! Decides which object takes over a hook that a deleted webhook orphans.
//!
//! GitOps tools rename an object by applying the new one and then deleting the old. The new object cannot adopt a hook
//! whose description still marks it as the old object's, so it creates its own. The orphaned hook would stay beside
//! that one, and each event would arrive twice. The orphaned hook is therefore marked for the new object, which keeps
//! it and deletes the hook that it created.

use crate::api::{HookSettings, Placement};
use crate::controller::cache::{Cache, IndexKey, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::ImportSource;

/// Returns the object that should take over the hook `id` on the project or group `place`, which `webhook` is about to
/// orphan. That object has the same kind, namespace, connection, project or group and URL as `webhook`, and its
/// `onConflict` is `Adopt`.
pub fn find_new_owner(
    cache: &Cache,
    key: &ObjectKey,
    webhook: &Webhook,
    place: &Placement,
    id: u64,
) -> Option<ObjectKey> {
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
    let mut candidates = references.into_iter().flatten().flat_map(candidates_at);
    candidates.find(|other| {
        other.kind == key.kind
            && cache.connection_of(other).as_ref() == Some(&connection)
            && cache.webhooks.get(other).is_some_and(|new_owner| can_take_over(&new_owner, webhook, id))
    })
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
