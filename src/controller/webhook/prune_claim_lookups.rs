//! The look-ups that settle the [`prune_claims`] on hooks which a plan would spare.

use super::prune_claims::{self, ClaimCheck, Claimant, PrunedParent};
use crate::api::{Reference, SparedHook};
use crate::controller::cache::Cache;
use crate::controller::key::ObjectKey;
use crate::engine::{PreparedPlan, ResolvedScope};
use crate::gitlab::{AncestorCache, Client, GitLabError, Hook, HookScope, Hooks, Project};

/// For one hook. With more claims in doubt than this, it is spared.
const MAX_LOOKUPS: usize = 20;

/// The hooks whose claims hold.
pub async fn spared_hooks(
    cache: &Cache,
    pruner: &ObjectKey,
    hooks: &Hooks,
    prepared: &PreparedPlan,
) -> Result<Vec<SparedHook>, GitLabError> {
    if prepared.plan.spared.is_empty() {
        return Ok(Vec::new());
    }
    let (client, target) = (hooks.client(), hooks.target());
    let parent = look_up(client, target.scope, target.reference()).await?;
    let mut parent = parent.ok_or(GitLabError::ParentNotFound(target.scope))?;
    if target.scope == HookScope::Project {
        AncestorCache::default().complete(client, &mut parent).await?;
    }
    let (pruned, mut spared) = (PrunedParent { pruner, parent: &parent, hooks: &prepared.observed }, Vec::new());
    for hook in prepared.observed.iter().filter(|hook| prepared.plan.spared.contains(&hook.id)) {
        let mut claimants = prune_claims::claimants(cache, pruner, client.address().as_str(), hook);
        claimants.retain(|claimant| claimant.is_permitted(cache, &pruned));
        let claimant = first_valid_claimant(cache, client, target.scope, &pruned, hook, &claimants).await?;
        spared.extend(claimant.map(|claimant| SparedHook { hook_id: hook.id, claimant: claimant.key.to_string() }));
    }
    Ok(spared)
}

async fn first_valid_claimant<'a>(
    cache: &Cache,
    client: &Client,
    scope: HookScope,
    pruned: &PrunedParent<'_>,
    hook: &Hook,
    claimants: &'a [Claimant],
) -> Result<Option<&'a Claimant>, GitLabError> {
    let mut judged = Vec::from_iter(claimants.iter().map(|claimant| (claimant, claimant.check(pruned, hook))));
    judged.retain(|(_, check)| *check != ClaimCheck::Invalid);
    judged.sort_by_key(|(_, check)| *check != ClaimCheck::Valid);
    for (looked_up, (claimant, check)) in judged.into_iter().enumerate() {
        let is_valid = match check {
            ClaimCheck::IfRedirected(path) if looked_up < MAX_LOOKUPS => {
                look_up(client, scope, &path).await?.is_some_and(|found| found.id == pruned.parent.id)
            }
            ClaimCheck::IfInGroup(reference) if looked_up < MAX_LOOKUPS => client
                .find_group(reference)
                .await?
                .is_some_and(|group| claimant.matches(pruned, &ResolvedScope::Group(group))),
            ClaimCheck::IfDeployed => claimant.may_deploy_from(cache, client.address(), pruned),
            _ => true,
        };
        if is_valid {
            return Ok(Some(claimant));
        }
    }
    Ok(None)
}

async fn look_up(client: &Client, scope: HookScope, reference: &str) -> Result<Option<Project>, GitLabError> {
    match scope {
        HookScope::Project => client.find_project(reference).await,
        HookScope::Group => Ok(client.find_group(reference).await?.map(|group| Project {
            id: group.id,
            path: group.path,
            ..Project::default()
        })),
        HookScope::Instance => Ok(Some(Project { path: Reference::instance().to_string(), ..Project::default() })),
    }
}
