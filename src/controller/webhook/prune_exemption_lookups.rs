//! Asks GitLab what is needed to decide whether `pruneUnmanaged` must spare a hook because another object has a claim
//! on it, which means that the object names the hook in its status or could adopt it. [`prune_exemptions`] has the
//! rules.

use std::collections::BTreeMap;
use std::time::Duration;

use super::prune_exemptions::{self, Access, ClaimCheck, Claimant, PrunedParent};
use crate::api::{PathOrId, SparedHook};
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery::ResolvedScope;
use crate::engine::{PreparedPlan, SyncError};
use crate::gitlab::{Client, GitLabError, Hook, HookScope, Hooks, Project, Target};

/// Before a hook is pruned, GitLab is asked about at most this many objects that might adopt it. If more are undecided,
/// the hook is spared.
const MAX_LOOKUPS: usize = 20;

/// A request with another namespace's token waits in that token's budget, but holds the pruner up no longer than this.
const TOKEN_CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the hooks that must not be pruned, because another object names them in its status or could adopt them. The
/// candidates are the hooks that the plan spared by looking only at the cache, and each is now checked with GitLab's
/// help. `pruner` is the webhook that has `pruneUnmanaged` set.
pub async fn spared_hooks(
    ctx: &Context<'_>,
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

    let mut access = AccessChecks { ctx, target: Target::new(target.scope, parent.id), tokens: BTreeMap::new() };
    let mut spared = Vec::new();
    for hook in prepared.observed.iter().filter(|hook| prepared.plan.spared.contains(&hook.id)) {
        let claimants = prune_exemptions::claimants(ctx.cache, &pruned, client.address().as_str(), hook);
        if let Some(claimant) = first_valid_claimant(&mut access, client, &pruned, hook, &claimants).await? {
            spared.push(SparedHook { hook_id: hook.id, claimant: claimant.key.to_string() });
        }
    }
    Ok(spared)
}

/// Returns an object that protects `hook` from pruning, by naming it in its status or being able to adopt it, if there
/// is one.
async fn first_valid_claimant<'a>(
    access: &mut AccessChecks<'_>,
    client: &Client,
    pruned: &PrunedParent<'_>,
    hook: &Hook,
    claimants: &'a [Claimant],
) -> Result<Option<&'a Claimant>, GitLabError> {
    let cache = access.ctx.cache;
    let scope = access.target.scope;
    let permitted = claimants.iter().filter(|claimant| claimant.access(cache, pruned) != Access::Denied);
    let mut checks = Vec::from_iter(permitted.map(|claimant| (claimant, claimant.check(pruned, hook))));
    checks.retain(|(_, check)| *check != ClaimCheck::Invalid);
    // The objects that are already known to protect the hook from pruning are sorted to the front. If there is one, the
    // loop below returns it without a look-up.
    checks.sort_by_key(|(_, check)| *check != ClaimCheck::Valid);
    // If the look-ups could not settle every claim, the hook is spared whatever they show, so none is made.
    let is_undecided = |(claimant, check): &&(&Claimant, ClaimCheck)| {
        check.needs_lookup() && claimant.access(cache, pruned) == Access::Granted
    };
    let mut lookups_left = if checks.iter().filter(is_undecided).count() > MAX_LOOKUPS { 0 } else { MAX_LOOKUPS };
    for (claimant, check) in checks {
        if !access.confirm(claimant.access(cache, pruned)).await {
            continue;
        }
        if check.needs_lookup() {
            if lookups_left == 0 {
                return Ok(Some(claimant));
            }
            lookups_left -= 1;
        }
        let is_valid = match check {
            ClaimCheck::Valid => true,
            ClaimCheck::Invalid => false,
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

/// `AccessChecks` finds out which other connections have access to the project or group whose hooks are being pruned.
struct AccessChecks<'a> {
    ctx: &'a Context<'a>,
    target: Target,
    /// The answer for each connection is kept, so that GitLab is asked once.
    tokens: BTreeMap<ObjectKey, bool>,
}

impl AccessChecks<'_> {
    async fn confirm(&mut self, access: Access) -> bool {
        let connection = match access {
            Access::Granted => return true,
            Access::Denied => return false,
            Access::IfTokenWorks(connection) => connection,
        };
        if let Some(works) = self.tokens.get(&connection) {
            return *works;
        }
        let works = Box::pin(self.token_works(&connection)).await;
        self.tokens.insert(connection, works);
        works
    }

    /// Tells whether the token of a connection can list the hooks. If there is no answer, a connection that is Ready
    /// gets the benefit of the doubt, since a hook that is pruned cannot be brought back.
    async fn token_works(&self, key: &ObjectKey) -> bool {
        let Some(connection) = self.ctx.cache.connections.get(key) else { return false };
        let list = async {
            let session = self.ctx.session_manager.open(key, &connection).await?;
            Ok::<_, SyncError>(session.client.hooks(self.target.clone()).list().await?)
        };
        match tokio::time::timeout(TOKEN_CHECK_TIMEOUT, list).await {
            Ok(Ok(_)) => true,
            Ok(Err(error)) if !error.reason.is_outage() => false,
            Ok(Err(_)) | Err(_) => connection.is_ready(),
        }
    }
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
