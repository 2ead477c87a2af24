//! Recognises a copy of another webhook's hook on this webhook's project.
//!
//! GitLab copies the hooks of a custom project template into each project that is made from it, with their tokens and
//! their marks. Such a copy delivers for ever, because the object that its mark names never looks at that project.
//!
//! A Set's child has its project's ID in its name, and never has a hook on another project. So its mark on another
//! project proves a copy. The name alone proves nothing, since any webhook may be called `ci-7`: the child must be in
//! the cache.

use super::placements;
use crate::api::{Kind, PathOrId};
use crate::controller::cache::{Cache, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery;
use crate::engine::{Identity, Ownership};
use crate::gitlab::Hook;

/// `Evidence` says how much speaks for a hook being a copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Evidence {
    Proof,
    /// The hook may also be one that was left behind, or belong to another shard or to the command line.
    Suspicion,
    Nothing,
}

/// Judges a hook that the webhook `key`, whose own mark has `identity`, has found on its project.
pub fn judge(cache: &Cache, key: &ObjectKey, identity: &Identity, hook: &Hook) -> Evidence {
    let ownership = Ownership::of(hook.description());
    if key.kind == Kind::ProjectWebhook
        && let Some(marked_for) = ownership.identity()
        && marked_for.owner == identity.owner
        && marked_for != identity
        && let Some((namespace, name)) = marked_for.object.split_once('/')
        && let Some(project_id) = hook.parent_id()
    {
        let owner = cache.webhooks.get(&ObjectKey::new(Kind::ProjectWebhook, namespace, name));
        return judge_mark(name, owner.as_deref(), project_id);
    }
    Evidence::Nothing
}

/// Judges a hook on the project `project_id` whose mark has this `name`. `owner` is the cached webhook of that name.
///
/// Project IDs are compared whatever their GitLab's address, because one GitLab can have several.
fn judge_mark(name: &str, owner: Option<&Webhook>, project_id: u64) -> Evidence {
    let child_of_other_project = discovery::parse_child_name(name).filter(|(_, id)| *id != project_id);
    let Some(owner) = owner else {
        return if child_of_other_project.is_some() { Evidence::Suspicion } else { Evidence::Nothing };
    };
    let has_spec_for = |id| owner.spec.as_ref().is_ok_and(|spec| spec.parent == PathOrId::Id(id));
    let places = placements::all(owner, &owner.status);
    let may_be_here = has_spec_for(project_id) || places.iter().any(|place| place.id.is_none_or(|id| id == project_id));
    if may_be_here || owner.status.hook_id.is_none() {
        return Evidence::Nothing;
    }
    match (owner.controlling_set(), child_of_other_project) {
        (Some(set), Some((set_name, id))) if set.name == set_name && has_spec_for(id) => Evidence::Proof,
        _ => Evidence::Suspicion,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Evidence::*;
    use super::*;
    use crate::api::PLACEMENTS;
    use crate::controller::cache::from_json;

    #[test]
    fn only_the_mark_of_a_known_child_of_another_project_proves_a_copy() {
        let place = |url, reference, id: Option<u64>| json!({"connection": "GitLabConnection/default", "gitlabUrl": url, "reference": reference, "id": id});
        let also_at = |place| json!({"metadata": {"annotations": {PLACEMENTS: json!([place]).to_string()}}});
        let owned_by =
            |set| json!([{"apiVersion": "", "kind": "ProjectWebhookSet", "name": set, "uid": "1", "controller": true}]);
        for (edit, expected) in [
            (json!({}), Proof),
            (json!({"metadata": {"ownerReferences": null}}), Suspicion),
            (json!({"metadata": {"ownerReferences": owned_by("other")}}), Suspicion),
            (json!({"spec": {"project": 8}}), Suspicion),
            (json!({"spec": {"project": 9}}), Nothing),
            (json!({"status": null}), Nothing),
            (also_at(place("A", "9", Some(9))), Nothing),
            (also_at(place("B", "9", Some(9))), Nothing),
            (also_at(place("A", "acme/blog", None)), Nothing),
        ] {
            let mut child = json!({
                "metadata": {"name": "ci-7", "ownerReferences": owned_by("ci")},
                "spec": {"project": 7, "url": "https://a.test/"},
                "status": {"hookId": 1, "placement": place("A", "7", Some(7))},
            });
            testbed::merge_patch(&mut child, &edit);
            assert_eq!(judge_mark("ci-7", Some(&from_json(child)), 9), expected, "{edit}");
        }
        for (name, expected) in [("ci-7", Suspicion), ("ci-9", Nothing), ("ci", Nothing)] {
            assert_eq!(judge_mark(name, None, 9), expected, "{name} is not in the cache");
        }
    }
}
