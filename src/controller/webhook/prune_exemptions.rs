//! `pruneUnmanaged` deletes unmarked hooks, which have no ownership mark in their description. This file decides which
//! of them it must spare, because another object has a claim on them. An object has a *claim* on a hook if its status
//! names the hook, or if it could adopt the hook.
//!
//! [`may_be_claimed`] asks only the cache's indexes, and errs towards sparing. Only if it finds something is GitLab asked
//! for the details of the project, which [`claimants`] and [`Claimant::check`] need to decide whether a claim is valid.

use std::sync::Arc;

use super::prune_exemption_candidates as candidates;
use crate::api::{Kind, PathOrId, ProjectScope, ProjectSource, ProjectWebhookSetSpec};
use crate::controller::cache::{Cache, IndexKey, Set, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery::{self, ResolvedScope};
use crate::engine::url_matching::could_match;
use crate::engine::{ImportSource, Ownership};
use crate::gitlab::{Address, Group, Hook, Project};

/// A `Claimant` is a webhook or a Set that may keep an unmanaged hook from being pruned, because it names that hook in
/// its status or could adopt it.
pub struct Claimant {
    pub key: ObjectKey,
    claim: Claim,
}

enum Claim {
    /// The webhook's status names the hook, although somebody has edited glhook's ownership mark out of the hook's
    /// description.
    InStatus,
    /// This webhook could adopt the hook.
    Adopts(Arc<Webhook>),
    /// A child of this Set could adopt the hook, whether or not that child exists yet.
    AdoptsByTemplate(Arc<Set>),
}

/// A `PrunedParent` is the project, group or instance whose unmanaged hooks are being pruned.
pub struct PrunedParent<'a> {
    /// The pruner is the webhook that has `pruneUnmanaged` set.
    pub pruner: &'a ObjectKey,
    /// This is the project whose hooks are being pruned. A group or the instance is also held as a `Project`, of which
    /// only the ID and the path are meaningful.
    pub parent: &'a Project,
    pub hooks: &'a [Hook],
}

/// A `ClaimCheck` says whether a hook must be spared from pruning for an object that might own or adopt it, or what
/// must be looked up to know that.
#[derive(Debug, PartialEq)]
pub enum ClaimCheck {
    Valid,
    Invalid,
    /// The hook is spared if this path, from the spec of a webhook that could adopt it, is an old path of the hook's
    /// project or group that GitLab still redirects.
    IfRedirected(String),
    /// A Set takes its projects from the group with this path or ID. The hook is spared from pruning if, once that
    /// group has been looked up in GitLab, the Set turns out to select the hook's project.
    IfInGroup(String),
    /// A Set selects, with `deployedBy`, the projects that Argo CD or Flux deploys from. The hook is spared from
    /// pruning if its project may be one of them.
    IfDeployed,
}

impl ClaimCheck {
    pub fn needs_lookup(&self) -> bool {
        matches!(self, Self::IfRedirected(_) | Self::IfInGroup(_))
    }
}

/// An `Access` says whether an object may claim hooks on a project or group.
#[derive(PartialEq)]
pub enum Access {
    Granted,
    Denied,
    /// The object has access if GitLab shows the hooks there to the token of this connection. Any tenant can write a
    /// connection with GitLab's address, so the connection alone proves nothing.
    IfTokenWorks(ObjectKey),
}

/// Returns false if it is certain that no object other than `pruner` owns the unmarked `hook` or could adopt it.
pub fn may_be_claimed(cache: &Cache, pruner: &ObjectKey, hook: &Hook) -> bool {
    // The children of a Set are ProjectWebhooks, so a Set cannot adopt the hooks of a group or an instance.
    let has_sets = pruner.kind == Kind::ProjectWebhook && !candidates::sets(cache, hook, 1).is_empty();
    let named_in_status = cache.webhooks.find(&IndexKey::HasHook(hook.id), None, usize::MAX);
    let adopters = candidates::webhooks(cache, hook, None, None);
    has_sets || named_in_status.iter().chain(&adopters).any(|key| key != pruner)
}

/// Returns the objects, other than the webhook that prunes, that may own or adopt the unmarked `hook` on the GitLab at
/// `gitlab_url`. It can include objects that [`Claimant::check`] then rules out.
pub fn claimants(cache: &Cache, pruned: &PrunedParent, gitlab_url: &str, hook: &Hook) -> Vec<Claimant> {
    let pruner = pruned.pruner;
    let other_webhook = |key: ObjectKey| {
        let is_other = key != *pruner && key.kind == pruner.kind;
        if is_other { Some((cache.webhooks.get(&key)?, key)) } else { None }
    };
    let mut claimants = Vec::new();
    let named_in_status = cache.webhooks.find(&IndexKey::HasHook(hook.id), None, usize::MAX);
    for (webhook, key) in named_in_status.into_iter().filter_map(other_webhook) {
        if webhook.status.placement.as_ref().is_some_and(|place| place.gitlab_url == gitlab_url) {
            claimants.push(Claimant { key, claim: Claim::InStatus });
        }
    }

    let adopters = candidates::webhooks(cache, hook, Some(&pruned.parent.path), Some(&pruner.namespace));
    for (webhook, key) in adopters.into_iter().filter_map(other_webhook) {
        if could_adopt(&webhook, hook) && may_use_gitlab(cache, &key, gitlab_url) {
            claimants.push(Claimant { key, claim: Claim::Adopts(webhook) });
        }
    }

    if pruner.kind == Kind::ProjectWebhook {
        for key in candidates::sets(cache, hook, usize::MAX) {
            if may_use_gitlab(cache, &key, gitlab_url)
                && let Some(set) = cache.sets.get(&key)
            {
                claimants.push(Claimant { key, claim: Claim::AdoptsByTemplate(set) });
            }
        }
    }
    claimants
}

/// Returns true if the connection of the object `key` points at `gitlab_url`. Also returns true if that connection does
/// not exist, because somebody may be about to create it.
fn may_use_gitlab(cache: &Cache, key: &ObjectKey, gitlab_url: &str) -> bool {
    let connection = cache.connection_of(key).and_then(|connection| cache.connections.get(&connection));
    let Some(connection) = connection else { return true };
    connection.address().is_some_and(|address| address.as_str() == gitlab_url)
}

/// Returns the webhooks that may have adopted `hook` while it was being pruned. Unlike [`claimants`], it ignores
/// GitLab's address, so it also finds a webhook that reaches the same GitLab under another name.
pub fn possible_adopters(cache: &Cache, hook: &Hook) -> Vec<ObjectKey> {
    let mut keys = cache.webhooks.find(&IndexKey::HasHook(hook.id), None, usize::MAX);
    keys.extend(candidates::webhooks(cache, hook, None, None));
    keys.retain(|key| cache.webhooks.get(key).is_some_and(|webhook| could_adopt(&webhook, hook)));
    keys
}

fn could_adopt(webhook: &Webhook, hook: &Hook) -> bool {
    let import_source = webhook.import_source().unwrap_or(ImportSource::Unknown);
    webhook.spec.as_ref().is_ok_and(|spec| import_source.could_adopt(&spec.settings.url, hook))
}

fn is_numeric_id(reference: &str) -> bool {
    reference.parse::<u64>().is_ok()
}

impl Claimant {
    /// Decides whether `hook` must be spared from pruning for this object to keep or adopt, as far as that is possible
    /// without calling GitLab.
    pub fn check(&self, pruned: &PrunedParent, hook: &Hook) -> ClaimCheck {
        match &self.claim {
            Claim::InStatus => ClaimCheck::Valid,
            Claim::Adopts(webhook) => self.check_webhook(webhook, pruned, hook),
            Claim::AdoptsByTemplate(set) => self.check_set(set, pruned, hook),
        }
    }

    /// Decides whether `hook` is spared from pruning for a webhook that could adopt it. It is spared only if the
    /// webhook is for the hook's project or group, and has no hook there with that URL yet.
    fn check_webhook(&self, webhook: &Webhook, pruned: &PrunedParent, hook: &Hook) -> ClaimCheck {
        if pruned.has_marked_hook_at_same_url(&self.key.namespace, &self.key.name, hook) {
            return ClaimCheck::Invalid;
        }
        let Ok(spec) = &webhook.spec else { return ClaimCheck::Invalid };
        let reference = spec.parent.to_string();
        if pruned.is_named_by(&reference) {
            ClaimCheck::Valid
        } else if is_numeric_id(&reference) {
            ClaimCheck::Invalid
        } else {
            ClaimCheck::IfRedirected(reference)
        }
    }

    /// Decides whether `hook` is spared from pruning for a Set. It is spared only if the Set selects the hook's
    /// project, and its child for that project could adopt `hook` and is not the webhook that prunes.
    fn check_set(&self, set: &Set, pruned: &PrunedParent, hook: &Hook) -> ClaimCheck {
        let Ok(spec) = &set.spec else { return ClaimCheck::Invalid };
        let namespace = &self.key.namespace;
        let child_name = discovery::child_name(&self.key.name, pruned.parent.id);
        let is_child_the_pruner = pruned.pruner.namespace == *namespace && *pruned.pruner.name == child_name;
        let child = discovery::child_spec(&self.key.name, spec, pruned.parent);
        let could_have_url = child.is_ok_and(|child| could_match(&child.settings.url, &hook.url));
        if is_child_the_pruner || !could_have_url || pruned.has_marked_hook_at_same_url(namespace, &child_name, hook) {
            return ClaimCheck::Invalid;
        }

        let Ok(ProjectSource::Listed(project_scope)) = spec.projects.source() else { return ClaimCheck::IfDeployed };
        let check_within = |scope| if self.matches(pruned, &scope) { ClaimCheck::Valid } else { ClaimCheck::Invalid };
        let group_at = |path: &String| ResolvedScope::Group(Group { path: path.clone(), ..Group::default() });
        match project_scope {
            ProjectScope::Group(PathOrId::Text(path)) if self.matches(pruned, &group_at(path)) => ClaimCheck::Valid,
            // The Set may name the group by its ID or by an old path, so only GitLab can say which group that is.
            ProjectScope::Group(group) => ClaimCheck::IfInGroup(group.to_string()),
            ProjectScope::User(user) if !is_numeric_id(&user.to_string()) => {
                check_within(ResolvedScope::User(user.to_string()))
            }
            // If the Set names a user by numeric ID, GitLab is not asked who that is. To err towards sparing the hook,
            // every project in a personal namespace counts as that user's.
            ProjectScope::User(_) if !pruned.parent.namespace.is_personal => ClaimCheck::Invalid,
            ProjectScope::User(_) | ProjectScope::All => check_within(ResolvedScope::All),
        }
    }

    /// Returns true if this object is a Set whose selector matches the project whose hooks are being pruned. `scope` is
    /// where the Set takes its projects from: a group, a user, or all that the API token can manage.
    pub fn matches(&self, pruned: &PrunedParent, scope: &ResolvedScope) -> bool {
        let Claim::AdoptsByTemplate(set) = &self.claim else { return false };
        let Ok(spec) = &set.spec else { return false };
        discovery::ProjectMatcher::new(&spec.projects).is_ok_and(|matcher| matcher.matches(scope, pruned.parent))
    }

    /// Returns true if this object is a Set that selects, with `deployedBy`, the projects that Argo CD or Flux deploys
    /// from, and the project whose hooks are being pruned may be one of them. While the Argo CD or Flux objects that
    /// the Set follows cannot be listed, they are assumed to deploy from that project.
    pub fn may_deploy_from(&self, cache: &Cache, gitlab: &Address, pruned: &PrunedParent) -> bool {
        let Claim::AdoptsByTemplate(set) = &self.claim else { return false };
        let Ok(ProjectWebhookSetSpec { projects, .. }) = &set.spec else { return false };
        if !discovery::ProjectMatcher::new(projects).is_ok_and(|matcher| matcher.passes_filters(pruned.parent)) {
            return false;
        }
        let Some(deployed_by) = projects.deployed_by() else { return false };
        match cache.gitops.deployed_repositories(&self.key.namespace, deployed_by) {
            Ok(deployed) => deployed.hosted_on(gitlab).contains_key(&*pruned.parent.path.to_lowercase()),
            Err(_) => true,
        }
    }

    /// Decides whether this object has access to the project or group whose hooks are being pruned, as far as that is
    /// possible without calling GitLab. Without this rule a tenant could keep hooks from being pruned on projects that
    /// it may not touch.
    pub fn access(&self, cache: &Cache, pruned: &PrunedParent) -> Access {
        if matches!(self.claim, Claim::InStatus) {
            return Access::Granted;
        }
        let is_in_same_namespace = self.key.namespace == pruned.pruner.namespace;
        let Some(connection) = cache.connection_of(&self.key) else {
            // In the pruner's own namespace, somebody may be about to create the connection.
            return if is_in_same_namespace { Access::Granted } else { Access::Denied };
        };
        if !cache.permit(&connection, &self.key, false).is_ok_and(|permit| permit.allows(&pruned.parent.path)) {
            Access::Denied
        } else if is_in_same_namespace || cache.connection_of(pruned.pruner).as_ref() == Some(&connection) {
            Access::Granted
        } else {
            Access::IfTokenWorks(connection)
        }
    }
}

impl PrunedParent<'_> {
    /// Returns true if `reference` is the ID or the current path of the project or group whose hooks are being pruned.
    fn is_named_by(&self, reference: &str) -> bool {
        reference.parse() == Ok(self.parent.id) || reference.eq_ignore_ascii_case(&self.parent.path)
    }

    /// Returns true if the object `namespace/name` already owns a hook with the same URL as the unmanaged hook
    /// `unmarked`, on the same project or group. Such an object would not adopt a second one.
    fn has_marked_hook_at_same_url(&self, namespace: &str, name: &str, unmarked: &Hook) -> bool {
        let object = format!("{namespace}/{name}");
        let is_owned_by_object = |hook: &Hook| {
            Ownership::of(hook.description()).identity().is_some_and(|identity| identity.object == object)
        };
        self.hooks.iter().any(|hook| hook.url == unmarked.url && is_owned_by_object(hook))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::controller::cache::from_json;

    #[test]
    fn a_claim_is_valid_only_for_the_same_project_and_url() {
        let hook =
            |url, description| from_value::<Hook>(json!({"id": 1, "url": url, "description": description})).unwrap();
        let unmarked = hook("https://shop.test/", "");
        let hooks = [unmarked.clone(), hook("https://shop.test/", "glhook:v1 owner=prod object=a/placed")];
        let parent = Project { id: 7, name: "shop".into(), path: "acme/shop".into(), ..Project::default() };
        let pruned = PrunedParent {
            pruner: &ObjectKey::new(Kind::ProjectWebhook, "a", "own-7"),
            parent: &parent,
            hooks: &hooks,
        };

        let webhook = |project: Value| {
            Claim::Adopts(from_json(json!({"metadata": {}, "spec": {"project": project, "url": ""}})).into())
        };
        let set = |projects: Value, url| {
            let spec = json!({"projects": projects, "template": {"spec": {"url": url}}});
            Claim::AdoptsByTemplate(from_json(json!({"metadata": {}, "spec": spec})).into())
        };
        let acme = json!({"group": "acme"});
        let by_name = "https://$(project.name).test/";
        for (case, name, claim, expected) in [
            ("the same path", "ci", webhook("ACME/shop".into()), ClaimCheck::Valid),
            ("the same ID", "ci", webhook(7.into()), ClaimCheck::Valid),
            ("another ID", "ci", webhook(8.into()), ClaimCheck::Invalid),
            ("another path", "ci", webhook("acme/old".into()), ClaimCheck::IfRedirected("acme/old".into())),
            ("it has its hook", "placed", webhook(7.into()), ClaimCheck::Invalid),
            ("a Set that matches", "ci", set(acme.clone(), by_name), ClaimCheck::Valid),
            ("with another URL", "ci", set(acme.clone(), "https://$(project.name).example.org/"), ClaimCheck::Invalid),
            ("on another group", "ci", set(json!({"group": "other"}), by_name), ClaimCheck::IfInGroup("other".into())),
            ("on all", "ci", set(json!({"all": true}), by_name), ClaimCheck::Valid),
            ("on a user's", "ci", set(json!({"user": "alice"}), by_name), ClaimCheck::Invalid),
            ("the pruner's own", "own", set(acme, by_name), ClaimCheck::Invalid),
        ] {
            let claimant = Claimant { key: ObjectKey::new(Kind::ProjectWebhook, "a", name), claim };
            assert_eq!(claimant.check(&pruned, &unmarked), expected, "{case}");
        }
    }
}
