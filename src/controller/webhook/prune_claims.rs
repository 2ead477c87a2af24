//! Which unmarked hooks `pruneUnmanaged` must spare: those that another object has, or really could adopt.
//!
//! [`claimants`] answers from the indexes, and errs towards sparing. Only when it finds any is GitLab asked which
//! project this is, for [`Claimant::check`] to settle each claim.

use std::sync::Arc;

use crate::api::{Kind, ProjectScope, ProjectSource, ProjectWebhookSetSpec, Reference};
use crate::controller::cache::{Cache, IndexKey, Set, Webhook};
use crate::controller::key::ObjectKey;
use crate::engine::destination::{canonical, could_be};
use crate::engine::{ImportSource, Ownership, ResolvedScope, sets};
use crate::gitlab::{Address, Group, Hook, Project};

pub struct Claimant {
    pub key: ObjectKey,
    claim: Claim,
}

enum Claim {
    /// Its status names the hook, whose mark was edited away.
    InStatus,
    Adopts(Arc<Webhook>),
    AdoptsByTemplate(Arc<Set>),
}

/// Where the pruning is. For a group or the instance, only the ID and the path count.
pub struct PrunedParent<'a> {
    pub pruner: &'a ObjectKey,
    pub parent: &'a Project,
    pub hooks: &'a [Hook],
}

#[derive(Debug, PartialEq)]
pub enum ClaimCheck {
    Valid,
    Invalid,
    /// Upheld if this path is an old one of the site.
    IfRedirected(String),
    /// Upheld if the Set matches the site within the group of this reference.
    IfInGroup(String),
    /// Upheld if the Set's `deployedBy` leads to the site.
    IfDeployed,
}

pub fn claimants(cache: &Cache, pruner: &ObjectKey, gitlab_url: &str, hook: &Hook) -> Vec<Claimant> {
    let webhooks = |index_key: IndexKey| {
        let keys = cache
            .webhooks
            .find(&index_key, None, usize::MAX)
            .into_iter()
            .filter(|key| key != pruner && key.kind == pruner.kind);
        keys.filter_map(|key| Some((cache.webhooks.get(&key)?, key)))
    };
    // One whose connection is missing may be about to get it.
    let may_use_this_gitlab = |key: &ObjectKey| {
        let connection = cache.connection_of(key).and_then(|connection| cache.connections.get(&connection));
        connection.is_none_or(|connection| connection.address().is_some_and(|address| address.as_str() == gitlab_url))
    };
    let mut claimants = Vec::new();
    for (holder, key) in webhooks(IndexKey::HasHook(hook.id)) {
        if holder.status.placement.as_ref().is_some_and(|place| place.gitlab_url == gitlab_url) {
            claimants.push(Claimant { key, claim: Claim::InStatus });
        }
    }
    let url = canonical(&hook.url);
    let adopters = [IndexKey::AdoptsHook(hook.id), IndexKey::AdoptsAt(&url), IndexKey::AdoptsByVariables]
        .into_iter()
        .flat_map(webhooks);
    for (adopter, key) in adopters.filter(|(adopter, key)| could_adopt(adopter, hook) && may_use_this_gitlab(key)) {
        claimants.push(Claimant { key, claim: Claim::Adopts(adopter) });
    }
    let adopting_sets = cache.sets.find(&IndexKey::AdoptsByTemplate, None, usize::MAX);
    for key in adopting_sets.into_iter().filter(|key| pruner.kind == Kind::ProjectWebhook && may_use_this_gitlab(key)) {
        if let Some(set) = cache.sets.get(&key).filter(|set| url_could_be(set, &hook.url)) {
            claimants.push(Claimant { key, claim: Claim::AdoptsByTemplate(set) });
        }
    }
    claimants
}

/// Those that may have adopted a hook while it was being pruned. No claim shows one that knows the GitLab by another name.
pub fn possible_adopters(cache: &Cache, hook: &Hook) -> Vec<ObjectKey> {
    let url = canonical(&hook.url);
    let index_keys = [
        IndexKey::HasHook(hook.id),
        IndexKey::AdoptsHook(hook.id),
        IndexKey::AdoptsAt(&url),
        IndexKey::AdoptsByVariables,
    ];
    let mut keys =
        Vec::from_iter(index_keys.iter().flat_map(|index_key| cache.webhooks.find(index_key, None, usize::MAX)));
    keys.retain(|key| cache.webhooks.get(key).is_some_and(|webhook| could_adopt(&webhook, hook)));
    keys
}

fn could_adopt(webhook: &Webhook, hook: &Hook) -> bool {
    let import_source = webhook.import_source().unwrap_or(ImportSource::Unknown);
    webhook.spec.as_ref().is_ok_and(|spec| import_source.could_adopt(&spec.settings.url, hook))
}

fn url_could_be(set: &Set, url: &str) -> bool {
    set.spec.as_ref().is_ok_and(|spec| could_be(&sets::for_any_project(&spec.template.spec.url), url))
}

impl Claimant {
    pub fn check(&self, pruned: &PrunedParent, hook: &Hook) -> ClaimCheck {
        match &self.claim {
            Claim::InStatus => ClaimCheck::Valid,
            Claim::Adopts(webhook) => match webhook.spec.as_ref().map(|spec| spec.parent.to_string()) {
                _ if pruned.has_marked_hook_at_same_url(&self.key.namespace, &self.key.name, hook) => {
                    ClaimCheck::Invalid
                }
                Ok(named) if pruned.is_named_by(&named) => ClaimCheck::Valid,
                Ok(named) if named.parse::<u64>().is_err() => ClaimCheck::IfRedirected(named),
                _ => ClaimCheck::Invalid,
            },
            Claim::AdoptsByTemplate(set) => {
                let Ok(spec) = &set.spec else { return ClaimCheck::Invalid };
                let name = sets::child_name(&self.key.name, pruned.parent.id);
                let is_pruners_own = pruned.pruner.namespace == self.key.namespace && *pruned.pruner.name == name;
                let child = sets::child_spec(&self.key.name, spec, pruned.parent);
                let has_url = child.is_ok_and(|child| could_be(&child.settings.url, &hook.url));
                if is_pruners_own || !has_url || pruned.has_marked_hook_at_same_url(&self.key.namespace, &name, hook) {
                    return ClaimCheck::Invalid;
                }
                let if_in = |root| if self.matches(pruned, &root) { ClaimCheck::Valid } else { ClaimCheck::Invalid };
                let group_at = |path: &String| ResolvedScope::Group(Group { path: path.clone(), ..Group::default() });
                match spec.projects.source() {
                    Ok(ProjectSource::Listed(project_scope)) => match project_scope {
                        ProjectScope::Group(Reference::Text(path)) if self.matches(pruned, &group_at(path)) => {
                            ClaimCheck::Valid
                        }
                        ProjectScope::Group(group) => ClaimCheck::IfInGroup(group.to_string()),
                        ProjectScope::User(user) if user.to_string().parse::<u64>().is_err() => {
                            if_in(ResolvedScope::User(user.to_string()))
                        }
                        ProjectScope::User(_) if !pruned.parent.is_personal => ClaimCheck::Invalid,
                        ProjectScope::User(_) | ProjectScope::All => if_in(ResolvedScope::All),
                    },
                    _ => ClaimCheck::IfDeployed,
                }
            }
        }
    }

    /// Whether a Set's selector matches the site, given its root.
    pub fn matches(&self, pruned: &PrunedParent, root: &ResolvedScope) -> bool {
        let Claim::AdoptsByTemplate(set) = &self.claim else { return false };
        let matcher = set.spec.as_ref().ok().and_then(|spec| sets::Matcher::new(&spec.projects).ok());
        matcher.is_some_and(|matcher| matcher.matches(root, pruned.parent))
    }

    /// While the objects that a Set follows cannot be listed, it may.
    pub fn may_deploy_from(&self, cache: &Cache, gitlab: &Address, pruned: &PrunedParent) -> bool {
        let Claim::AdoptsByTemplate(set) = &self.claim else { return false };
        let Ok(ProjectWebhookSetSpec { projects, .. }) = &set.spec else { return false };
        let is_named = |deployed_by| match cache.gitops.deployed_repositories(&self.key.namespace, deployed_by) {
            Ok(deployed) => deployed.on(gitlab).contains_key(&*pruned.parent.path.to_lowercase()),
            Err(_) => true,
        };
        sets::Matcher::new(projects).is_ok_and(|matcher| matcher.passes(pruned.parent))
            && projects.deployed_by().is_some_and(is_named)
    }

    /// A tenant must not be able to keep hooks on projects that it may not touch.
    pub fn is_permitted(&self, cache: &Cache, pruned: &PrunedParent) -> bool {
        let permit = cache.connection_of(&self.key).map(|connection| cache.permit(&connection, &self.key, false));
        matches!(self.claim, Claim::InStatus)
            || permit.is_none_or(|permit| permit.is_ok_and(|permit| permit.allows(&pruned.parent.path)))
    }
}

impl PrunedParent<'_> {
    fn is_named_by(&self, reference: &str) -> bool {
        reference.parse() == Ok(self.parent.id) || reference.eq_ignore_ascii_case(&self.parent.path)
    }

    /// An object that has a hook at that URL here adopts no other.
    fn has_marked_hook_at_same_url(&self, namespace: &str, name: &str, unmarked: &Hook) -> bool {
        let object = format!("{namespace}/{name}");
        let is_its = |hook: &Hook| {
            Ownership::of(hook.description()).identity().is_some_and(|identity| identity.object == object)
        };
        self.hooks.iter().any(|hook| hook.url == unmarked.url && is_its(hook))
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
            Claim::Adopts(from_json::<_, _>(json!({"metadata": {}, "spec": {"project": project, "url": ""}})).into())
        };
        let set = |projects: Value, url| {
            let spec = json!({"projects": projects, "template": {"spec": {"url": url}}});
            Claim::AdoptsByTemplate(from_json::<_, _>(json!({"metadata": {}, "spec": spec})).into())
        };
        let (acme, by_name) = (json!({"group": "acme"}), "https://$(project.name).test/");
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
