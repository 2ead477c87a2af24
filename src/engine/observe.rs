//! Reads hooks from GitLab and makes a plan from them, with as few requests as a safe plan needs. Nothing here writes.
//!
//! GitLab has two reads, and neither shows everything. Reading one hook shows its keys, which are the names of its
//! custom headers and URL variables. A project's list of hooks hides the keys, but shows duplicates and other people's
//! hooks. [`prepare`] starts with the cheapest read, and reads more only when the plan depends on it.

use tokio::sync::OwnedMutexGuard;

use super::desired::DesiredHook;
use super::ownership_mark::{is_marked_for, is_retired};
use super::plan::{Action, Plan, PlanContext, Surplus};
use super::planner::plan;
use super::version_check::{require, require_marks, require_supported};
use super::{Reason, SyncError};
use crate::gitlab::{Feature, GitLabError, Hook, HookScope, Hooks};

/// A `PreparedPlan` is a plan that is ready to execute, with the hooks that it was made from.
pub struct PreparedPlan {
    pub plan: Plan,
    pub observed: Vec<Hook>,
    /// The lock on the project's hooks is held while a plan adopts or prunes, so that two objects in this process
    /// cannot both take over or delete the same unmanaged hook.
    pub(super) lock: Option<OwnedMutexGuard<()>>,
}

/// A `ReadMode` says what to read from GitLab first. [`prepare`] reads more if that shows work to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadMode {
    /// Reads only the hook whose ID is in the object's status. That takes one request, and shows no duplicates.
    Hook,
    /// Reads only the list of hooks, and assumes that the names of the object's headers and URL variables are right,
    /// since the list hides them. That takes one request.
    List,
    /// Reads the list of hooks, and then each of the object's own hooks in full.
    Both,
}

/// Reads from GitLab, and returns the plan that makes the object's hook equal to `desired`. It writes nothing.
///
/// When there is work to do, it reads more than `read_mode` asks for: a hook is never updated before the names of its
/// headers and URL variables have been read, and never created before the hooks have been listed.
pub async fn prepare(
    hooks: &mut Hooks,
    desired: &DesiredHook,
    context: &PlanContext<'_>,
    read_mode: ReadMode,
) -> Result<PreparedPlan, SyncError> {
    check_version(hooks, desired).await?;

    let known = read_known_hook(hooks, desired, context, read_mode).await?;
    if let Some(hook) = &known
        && let Some(prepared) = plan_from_known_hook(hook, desired, context)?
    {
        return Ok(prepared);
    }

    let draft = list_and_plan(hooks, desired, context).await?;
    if read_mode == ReadMode::List && is_unchanged(&draft.plan, context) {
        return Ok(draft);
    }

    let is_needed = |hook: &Hook| needs_full_read(hook, &draft.plan, desired, context);
    let observed = read_in_full(hooks, draft.observed, known.as_ref(), is_needed).await?;
    let plan = plan_from_full_reads(&observed, desired, context)?;
    Ok(PreparedPlan { plan, observed, lock: draft.lock })
}

/// Fails if this GitLab is known to be too old for glhook. If `desired` is a system hook with a payload template, it
/// also fails if this GitLab is known to be too old to support that.
async fn check_version(hooks: &Hooks, desired: &DesiredHook) -> Result<(), SyncError> {
    let version = hooks.client().version().await?;
    require_supported(version.as_ref())?;
    let is_system_hook = hooks.target().scope == HookScope::Instance;
    let has_template = !desired.settings.custom_webhook_template.is_empty();
    if is_system_hook && has_template {
        require(version.as_ref(), Feature::SystemHookTemplate, "a template on a system hook")?;
    }
    Ok(())
}

/// Reads the hook whose ID is in the object's status, if `read_mode` starts there. Returns `None` if nothing was read,
/// or if the hook is gone or its description no longer names the object as its owner.
async fn read_known_hook(
    hooks: &mut Hooks,
    desired: &DesiredHook,
    context: &PlanContext<'_>,
    read_mode: ReadMode,
) -> Result<Option<Hook>, SyncError> {
    let (ReadMode::Hook, Some(id)) = (read_mode, context.known_id) else { return Ok(None) };
    let hook = hooks.get(id).await?;
    Ok(hook.filter(|hook| is_marked_for(hook, &desired.identity)))
}

/// Plans from the object's own hook alone. Returns `None` if a safe plan needs the list of hooks too.
fn plan_from_known_hook(
    hook: &Hook,
    desired: &DesiredHook,
    context: &PlanContext,
) -> Result<Option<PreparedPlan>, SyncError> {
    // A new URL may conflict with somebody else's hook, which only the list of hooks shows.
    if hook.url != desired.url {
        return Ok(None);
    }
    let observed = vec![hook.clone()];
    let plan = plan(desired, &observed, context)?;

    let creates_a_hook = matches!(plan.action, Action::Create | Action::Replace { .. });
    // `glhook import` may have generated this manifest from a hook that the object does not own. Nothing is then
    // written to the hook that it does own, until the list of hooks has shown whether the imported one is still there
    // to adopt.
    let is_imported_from_another = desired.import_source.hook_id().is_some_and(|imported| imported != hook.id);
    if creates_a_hook || (plan.writes() && is_imported_from_another) {
        return Ok(None);
    }
    Ok(Some(PreparedPlan { plan, observed, lock: None }))
}

/// Lists the hooks and makes a draft plan from the list. If that plan adopts or prunes, it takes the lock on the
/// project's hooks and starts again, because another object may have taken the same hook in the meantime.
async fn list_and_plan(
    hooks: &mut Hooks,
    desired: &DesiredHook,
    context: &PlanContext<'_>,
) -> Result<PreparedPlan, SyncError> {
    let mut observed = list_hooks(hooks).await?;
    let mut draft = plan(desired, &observed, context)?;
    let mut lock = None;
    if adopts_or_prunes(&draft) {
        lock = Some(hooks.lock().await);
        observed = list_hooks(hooks).await?;
        draft = plan(desired, &observed, context)?;
    }
    Ok(PreparedPlan { plan: draft, observed, lock })
}

fn adopts_or_prunes(plan: &Plan) -> bool {
    plan.adopts || plan.surplus.iter().any(|(_, why)| *why == Surplus::Unmanaged)
}

/// Tells whether the plan has nothing to write, and keeps the hook whose ID is in the object's status.
fn is_unchanged(plan: &Plan, context: &PlanContext) -> bool {
    !plan.writes() && context.known_id == plan.action.hook_id()
}

/// Tells whether a listed hook must be read by itself. That is so if the list hid the names of its headers and URL
/// variables, and the hook is the object's own or is about to be adopted. Nothing is planned from a retired hook's
/// keys.
fn needs_full_read(listed: &Hook, draft: &Plan, desired: &DesiredHook, context: &PlanContext) -> bool {
    if listed.shows_keys() || is_retired(listed) {
        return false;
    }
    let is_being_adopted = draft.adopts && draft.action.hook_id() == Some(listed.id);
    is_being_adopted || is_marked_for(listed, &desired.identity) || Some(listed.id) == context.known_id
}

/// Returns the `listed` hooks, with each that `is_needed` picks read in full, or left out if it has just been deleted.
/// `already_read` is a hook that was read in full a moment ago, which saves a request if it has not changed since.
async fn read_in_full(
    hooks: &mut Hooks,
    listed: Vec<Hook>,
    already_read: Option<&Hook>,
    is_needed: impl Fn(&Hook) -> bool,
) -> Result<Vec<Hook>, SyncError> {
    let mut observed = Vec::with_capacity(listed.len());
    for hook in listed {
        if !is_needed(&hook) {
            observed.push(hook);
        } else if let Some(earlier) = already_read.filter(|earlier| is_still_current(earlier, &hook)) {
            observed.push(earlier.clone());
        } else if let Some(full) = hooks.get(hook.id).await? {
            observed.push(full);
        }
    }
    Ok(observed)
}

/// Tells whether an earlier read of a hook agrees with GitLab's list of hooks on the ID, the URL, and the description,
/// which includes the ownership mark.
fn is_still_current(earlier: &Hook, listed: &Hook) -> bool {
    earlier.id == listed.id && earlier.url == listed.url && earlier.description() == listed.description()
}

/// Makes the final plan. The draft plan was made from GitLab's list of hooks, which hides the names of headers and URL
/// variables. In `observed`, the hooks that the draft depends on have been read one by one, which shows those names.
///
/// If somebody changed a hook between the list and those reads, the plan may now choose a hook that was only listed.
/// Writing to that hook is not safe, so this fails with an error that is retried.
fn plan_from_full_reads(observed: &[Hook], desired: &DesiredHook, context: &PlanContext) -> Result<Plan, SyncError> {
    let plan = plan(desired, observed, context)?;
    let is_chosen = |hook: &Hook| plan.action.hook_id() == Some(hook.id);
    if observed.iter().any(|hook| is_chosen(hook) && !hook.shows_keys()) {
        return Err(GitLabError::RecordNotFound.into());
    }
    Ok(plan)
}

/// Returns a plan only if the hooks in `listed` show that there is nothing to write, and makes no request to GitLab.
/// The list may have been read earlier for another object, so it can be stale, and no write is ever planned from it.
pub fn plan_if_unchanged(listed: &[Hook], desired: &DesiredHook, context: &PlanContext) -> Option<PreparedPlan> {
    let plan = plan(desired, listed, context).ok()?;
    if !is_unchanged(&plan, context) || !plan.spared.is_empty() {
        return None;
    }
    let observed = listed.iter().filter(|hook| Some(hook.id) == context.known_id).cloned().collect();
    Some(PreparedPlan { plan, observed, lock: None })
}

/// Lists the hooks of a project, group or instance, oldest first. Fails as `Unsupported` if this GitLab has no group
/// hooks, or if its hooks have no description, which is where glhook records ownership.
pub async fn list_hooks(hooks: &mut Hooks) -> Result<Vec<Hook>, SyncError> {
    let listed = hooks.list().await.map_err(|error| match (error, hooks.target().scope) {
        (GitLabError::NoRoute, HookScope::Group) => Reason::Unsupported.because(
            "this GitLab has no group hooks, which need Premium; use a ProjectWebhookSet, which works on every tier",
        ),
        (error, _) => error.into(),
    })?;
    for hook in &listed {
        require_marks(hook)?;
    }
    Ok(listed)
}
