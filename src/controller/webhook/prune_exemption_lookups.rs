//! Asks GitLab what is needed to decide whether `pruneUnmanaged` must spare a hook because another object has a claim
//! on it, which means that the object names the hook in its status or could adopt it. [`prune_exemptions`] has the
//! rules.

use super::prune_exemptions::{self, ClaimCheck, Claimant, PrunedParent};
use crate::api::{PathOrId, SparedHook};
use crate::controller::cache::Cache;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{PreparedPlan, ResolvedScope};
use crate::gitlab::{Client, GitLabError, Hook, HookScope, Hooks, Project};

/// Before a hook is pruned, GitLab is asked about at most this many objects that might adopt it. If more are undecided,
/// the hook is spared.
const MAX_LOOKUPS: usize = 20;

/// Returns the hooks that must not be pruned, because another object names them in its status or could adopt them. The
/// candidates are the hooks that the plan spared by looking only at the cache, and each is now checked with GitLab's
/// help. `pruner` is the webhook that has `pruneUnmanaged` set.
pub async fn spared_hooks(
    cache: &Cache,
    pruner: &ObjectKey,
    hooks: &Hooks,
    prepared: &PreparedPlan,
) -> Result<Vec<SparedHook>, GitLabError> {
    if prepared.plan.spared.is_empty() {
        return Ok(Vec::new());
    }
    let client = hooks.client();
    let target = hooks.target();
    let parent = look_up(client, target.scope, target.reference()).await?;
    let mut parent = parent.ok_or(GitLabError::ParentNotFound(target.scope))?;
    if target.scope == HookScope::Project {
        parent.is_marked_for_deletion = client.is_being_deleted(&parent).await?;
    }
    let pruned = PrunedParent { pruner, parent: &parent, hooks: &prepared.observed };

    let mut spared = Vec::new();
    for hook in prepared.observed.iter().filter(|hook| prepared.plan.spared.contains(&hook.id)) {
        let mut claimants = prune_exemptions::claimants(cache, pruner, client.address().as_str(), hook);
        claimants.retain(|claimant| claimant.is_permitted(cache, &pruned));
        if let Some(claimant) = first_valid_claimant(cache, client, target.scope, &pruned, hook, &claimants).await? {
            spared.push(SparedHook { hook_id: hook.id, claimant: claimant.key.to_string() });
        }
    }
    Ok(spared)
}

/// Returns an object that protects `hook` from pruning, by naming it in its status or being able to adopt it, if there
/// is one.
async fn first_valid_claimant<'a>(
    cache: &Cache,
    client: &Client,
    scope: HookScope,
    pruned: &PrunedParent<'_>,
    hook: &Hook,
    claimants: &'a [Claimant],
) -> Result<Option<&'a Claimant>, GitLabError> {
    let mut checks = Vec::from_iter(claimants.iter().map(|claimant| (claimant, claimant.check(pruned, hook))));
    checks.retain(|(_, check)| *check != ClaimCheck::Invalid);
    // The objects that are already known to protect the hook from pruning are sorted to the front. If there is one, the
    // loop below returns it without a request to GitLab.
    checks.sort_by_key(|(_, check)| *check != ClaimCheck::Valid);
    for (lookups, (claimant, check)) in checks.into_iter().enumerate() {
        let is_valid = match check {
            ClaimCheck::Valid => true,
            ClaimCheck::Invalid => false,
            ClaimCheck::IfRedirected(_) | ClaimCheck::IfInGroup(_) if lookups >= MAX_LOOKUPS => true,
            ClaimCheck::IfRedirected(path) => {
                let found = look_up(client, scope, &path).await?;
                found.is_some_and(|found| found.id == pruned.parent.id)
            }
            ClaimCheck::IfInGroup(reference) => {
                let group = client.find_group(reference).await?;
                group.is_some_and(|group| claimant.matches(pruned, &ResolvedScope::Group(group)))
            }
            ClaimCheck::IfDeployed => claimant.may_deploy_from(cache, client.address(), pruned),
        };
        if is_valid {
            return Ok(Some(claimant));
        }
    }
    Ok(None)
}

/// Looks up a project or group by its path or ID. A group, or the whole instance, is returned as a [`Project`] that has
/// only an ID and a path, so that the rules for sparing hooks from pruning can treat all three alike.
async fn look_up(client: &Client, scope: HookScope, reference: &str) -> Result<Option<Project>, GitLabError> {
    match scope {
        HookScope::Project => client.find_project(reference).await,
        HookScope::Group => {
            let group = client.find_group(reference).await?;
            Ok(group.map(|group| Project { id: group.id, path: group.path, ..Project::default() }))
        }
        HookScope::Instance => Ok(Some(Project { path: PathOrId::instance().to_string(), ..Project::default() })),
    }
}
