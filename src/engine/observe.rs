//! Reading as little from GitLab as a sound plan needs.

use tokio::sync::OwnedMutexGuard;

use super::desired::DesiredHook;
use super::mark::is_marked_for;
use super::plan::{Action, Plan, PlanContext, Surplus};
use super::planner::plan;
use super::version_check::{require, require_marks, require_supported};
use super::{Reason, SyncError};
use crate::gitlab::{Feature, GitLabError, Hook, HookScope, Hooks};

/// A plan, with the hooks that it was made from.
pub struct PreparedPlan {
    pub plan: Plan,
    pub observed: Vec<Hook>,
    /// Held while the plan touches unmarked hooks, so that two objects cannot both take or delete one.
    _exclusive: Option<OwnedMutexGuard<()>>,
}

/// Where to start looking. The hook shows its keys and the list its twins; neither shows both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadMode {
    /// The known hook; one request.
    Hook,
    /// The list, taking the known hook's keys on trust; one request.
    List,
    Both,
}

/// Observes and plans, and writes nothing. It looks further than `read_mode` says
/// when there is work to do: every write rests on the keys, and every create on the list.
pub async fn prepare(
    hooks: &mut Hooks,
    desired: &DesiredHook,
    context: &PlanContext<'_>,
    read_mode: ReadMode,
) -> Result<PreparedPlan, SyncError> {
    let version = hooks.client().version().await?;
    require_supported(version.as_ref())?;
    if hooks.target().scope == HookScope::Instance && !desired.settings.custom_webhook_template.is_empty() {
        require(version.as_ref(), Feature::SystemHookTemplate, "a template on a system hook")?;
    }
    let known = match context.known_id {
        Some(id) if read_mode == ReadMode::Hook => {
            hooks.get(id).await?.filter(|hook| is_marked_for(hook, &desired.identity))
        }
        _ => None,
    };
    if let Some(hook) = known.as_ref().filter(|hook| hook.url == desired.url) {
        let observed = vec![hook.clone()];
        let plan = plan(desired, &observed, context)?;
        // The manifest may be for another hook, which only the list shows.
        let is_in_doubt = plan.writes() && desired.import_source.hook_id().is_some_and(|meant| meant != hook.id);
        if matches!(plan.action, Action::Keep { .. } | Action::Update { .. }) && !is_in_doubt {
            return Ok(PreparedPlan { plan, observed, _exclusive: None });
        }
    }

    let (mut observed, mut exclusive) = (list(hooks).await?, None);
    let mut draft = plan(desired, &observed, context)?;
    if draft.adopts || draft.surplus.iter().any(|(_, why)| *why == Surplus::Unmanaged) {
        exclusive = Some(hooks.lock().await);
        observed = list(hooks).await?;
        draft = plan(desired, &observed, context)?;
    }
    if read_mode == ReadMode::List && is_unchanged(&draft, context) {
        return Ok(PreparedPlan { plan: draft, observed, _exclusive: exclusive });
    }

    let mut detailed = Vec::with_capacity(observed.len());
    for hook in observed {
        let adoptable = draft.adopts && draft.action.hook_id() == Some(hook.id);
        let same =
            |known: &&Hook| (known.id, &known.url, known.description()) == (hook.id, &hook.url, hook.description());
        if hook.shows_keys()
            || !(adoptable || is_marked_for(&hook, &desired.identity) || Some(hook.id) == context.known_id)
        {
            detailed.push(hook);
        } else if let Some(known) = known.as_ref().filter(same) {
            detailed.push(known.clone());
        } else {
            detailed.extend(hooks.get(hook.id).await?);
        }
    }
    let plan = plan(desired, &detailed, context)?;
    if detailed.iter().any(|hook| plan.action.hook_id() == Some(hook.id) && !hook.shows_keys()) {
        // A hook changed between the two looks, and the plan fell on one that was not read.
        return Err(GitLabError::RecordNotFound.into());
    }
    Ok(PreparedPlan { plan, observed: detailed, _exclusive: exclusive })
}

/// The plan, if a list that somebody has read shows that there is nothing to do. No write ever rests on such a list.
pub fn confirm(listed: &[Hook], desired: &DesiredHook, context: &PlanContext) -> Option<PreparedPlan> {
    let plan =
        plan(desired, listed, context).ok().filter(|plan| is_unchanged(plan, context) && plan.spared.is_empty())?;
    let observed = listed.iter().filter(|hook| Some(hook.id) == context.known_id).cloned().collect();
    Some(PreparedPlan { plan, observed, _exclusive: None })
}

fn is_unchanged(plan: &Plan, context: &PlanContext) -> bool {
    !plan.writes() && context.known_id == plan.action.hook_id()
}

pub async fn list(hooks: &mut Hooks) -> Result<Vec<Hook>, SyncError> {
    let listed = hooks.list().await.map_err(|error| match (error, hooks.target().scope) {
        (GitLabError::NoRoute, HookScope::Group) => Reason::Unsupported.because(
            "this GitLab has no group hooks, which need Premium; use a ProjectWebhookSet, which works on every tier",
        ),
        (error, _) => error.into(),
    })?;
    listed.iter().try_for_each(require_marks)?;
    Ok(listed)
}
