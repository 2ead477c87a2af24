//! Which object gets a hook that is orphaned. Pure.
//!
//! GitOps tools rename an object by applying the new one and then deleting the old. The new one cannot adopt a hook that
//! still has its mark, and makes its own; so the orphan would stay beside that, and each event would arrive twice.
//! The orphan is therefore marked for the new object, which keeps it and deletes its own.

use crate::api::{HookSettings, Placement};
use crate::controller::cache::{Cache, IndexKey, Webhook};
use crate::controller::key::ObjectKey;
use crate::engine::ImportSource;

/// For the hook `id` at `place`, which `webhook` is about to orphan.
pub fn find_new_owner(
    cache: &Cache,
    key: &ObjectKey,
    webhook: &Webhook,
    place: &Placement,
    id: u64,
) -> Option<ObjectKey> {
    let connection = cache.connection_of(key)?;
    if cache.connections.get(&connection)?.address()?.as_str() != place.gitlab_url {
        return None;
    }
    let url = &webhook.spec.as_ref().ok()?.settings.url;
    let references = [Some(place.reference.to_lowercase()), place.id.map(|id| id.to_string())];
    let at = |reference: String| {
        cache.webhooks.find(&IndexKey::MayInherit(&reference, url), key.namespace_if_any(), usize::MAX)
    };
    references.into_iter().flatten().flat_map(at).find(|other| {
        other.kind == key.kind
            && cache.connection_of(other).as_ref() == Some(&connection)
            && cache.webhooks.get(other).is_some_and(|new_owner| can_take_over(&new_owner, webhook, id))
    })
}

/// Two hooks become one only if no delivery is lost by that.
fn can_take_over(new_owner: &Webhook, old: &Webhook, id: u64) -> bool {
    let (Ok(new), Ok(old)) = (&new_owner.spec, &old.spec) else { return false };
    let would_adopt = new_owner
        .import_source()
        .is_ok_and(|import_source| import_source == ImportSource::Unknown || import_source.hook_id() == Some(id));
    let came_later = new_owner.status.hook_id.is_none_or(|own| own > id);
    would_adopt && came_later && !new.settings.suspend && delivers_all_of(&new.settings, &old.settings)
}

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
        // A difference in these does not prevent the handover.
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
        let webhook = |edit: Value| {
            let spec =
                json!({"project": 1, "url": "https://a.test/", "onConflict": "Adopt", "events": ["push", "job"]});
            let mut object = json!({"metadata": {"name": "new"}, "spec": spec});
            testbed::merge_patch(&mut object, &edit);
            from_json(object)
        };
        let imported_from = |id| json!({"metadata": {"annotations": {IMPORTED_FROM: id}}});
        for (edit, expected) in [
            (json!({}), true),
            (json!({"status": {"hookId": 8}}), true),
            (json!({"spec": {"name": "Other", "events": ["job", "push", "note"]}}), true),
            (imported_from("7"), true),
            (imported_from("8"), false),
            (json!({"status": {"hookId": 6}}), false),
            (json!({"spec": {"suspend": true}}), false),
            (json!({"spec": {"events": ["push"]}}), false),
            (json!({"spec": {"branchFilter": {"pattern": "main"}}}), false),
            (json!({"spec": {"customHeaders": [{"name": "X-Team", "value": "other"}]}}), false),
        ] {
            assert_eq!(can_take_over(&webhook(edit.clone()), &webhook(json!({})), 7), expected, "{edit}");
        }
    }
}
