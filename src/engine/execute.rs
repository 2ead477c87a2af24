//! Carrying a plan out.

use std::time::Duration;

use super::desired::DesiredHook;
use super::diff::{Change, Operation};
use super::field::Field;
use super::hidden_field::HiddenField;
use super::mark;
use super::observe::PreparedPlan;
use super::plan::{Action, HiddenValuePolicy, Plan, PlanContext, Step};
use super::planner::{plan_for, replacement_steps};
use super::version_check::require_marks;
use super::{Reason, SyncError, adoption};
use crate::gitlab::{GitLabError, Hook, HookBody, Hooks, KeyKind};

pub struct Applied {
    /// The one hook that is ours now.
    pub hook: Hook,
    /// The plan as it was carried out.
    pub plan: Plan,
}

/// A write that does harm if it lands after a later one, and that the next look would not show to be missing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JournaledWrite {
    Create,
    /// It sets a hidden value without the mark.
    SetKey,
    /// It puts the mark on a hook that has none, and that may have just been orphaned.
    Mark,
}

/// Told of each [`JournaledWrite`] before it is sent. If it fails, that write is not made.
pub trait Journal {
    async fn record_intent(&mut self, write: JournaledWrite) -> Result<(), SyncError>;
}

/// For a caller that has nowhere to keep one.
pub struct NoJournal;

impl Journal for NoJournal {
    async fn record_intent(&mut self, _: JournaledWrite) -> Result<(), SyncError> {
        Ok(())
    }
}

impl PreparedPlan {
    /// After an error, prepare again with [`ReadMode::Both`](super::Look): any prefix of the plan may have been done.
    pub async fn execute(
        self,
        hooks: &mut Hooks,
        desired: &DesiredHook,
        context: &PlanContext<'_>,
        journal: &mut impl Journal,
    ) -> Result<Applied, SyncError> {
        if !desired.is_complete() {
            return Err(Reason::SecretNotFound.because("a hook cannot be written without all of its secret values"));
        }
        let mut plan = self.plan.clone();
        let start = self.observed.iter().find(|hook| plan.action.hook_id() == Some(hook.id));
        let mut hook = start.cloned().unwrap_or_default();
        if start.is_some_and(|hook| !mark::is_marked_for(hook, &desired.identity)) {
            journal.record_intent(JournaledWrite::Mark).await?;
        }
        run_steps(hooks, desired, context, journal, &mut plan, &mut hook).await?;
        if let (Action::Create, Err(too_old)) = (plan.action, require_marks(&hook)) {
            // Nothing could tell it again from somebody else's.
            hooks.delete(hook.id).await?;
            return Err(too_old);
        }

        // GitLab drops what it does not know, and wipes keys, with a 200 either way. So judge its reply.
        let context = &PlanContext { hidden: HiddenValuePolicy::ResendAfter(Duration::MAX), ..*context };
        let mut rest = if plan.steps.is_empty() { plan.clone() } else { plan_for(desired, &hook, context) };
        if rest.changes.iter().any(is_key_change) {
            run_steps(hooks, desired, context, journal, &mut rest, &mut hook).await?;
            rest = plan_for(desired, &hook, context);
        }
        plan.unsupported =
            rest.unsupported.into_iter().chain(rest.changes.into_iter().map(|change| change.field)).collect();

        for (id, _) in &plan.surplus {
            hooks.delete(*id).await?;
        }
        Ok(Applied { hook, plan })
    }
}

fn is_key_change(change: &Change) -> bool {
    change.operation != Operation::Resend && matches!(change.field, Field::Hidden(HiddenField::Keyed(..)))
}

/// Runs the steps, keeping `hook` as GitLab has it.
async fn run_steps(
    hooks: &mut Hooks,
    desired: &DesiredHook,
    context: &PlanContext<'_>,
    journal: &mut impl Journal,
    plan: &mut Plan,
    hook: &mut Hook,
) -> Result<(), SyncError> {
    for step in plan.steps.clone() {
        journal_step(journal, &step).await?;
        let result = send_step(hooks, desired, &step, hook).await;
        let has_variables = hook.keys(KeyKind::UrlVariables).is_some_and(|keys| !keys.is_empty());
        match (result, step) {
            // A variable's value differed, which the mark could not show, or old and new
            // variables together pass the cap. GitLab has changed nothing.
            (Err(GitLabError::Rejected(message)), Step::Update { id, with_values: true, .. })
                if has_variables && (message.contains("Invalid url given") || message.contains("url_variables")) =>
            {
                if plan.adopts {
                    return Err(adoption::delivers_elsewhere(id));
                }
                plan.action = Action::Replace { id, why: "GitLab cannot change a variable that is in use" };
                plan.steps = replacement_steps(desired, hook, context);
                for step in &plan.steps {
                    journal_step(journal, step).await?;
                    send_step(hooks, desired, step, hook).await?;
                }
                break;
            }
            (result, _) => result?,
        }
    }
    Ok(())
}

async fn journal_step(journal: &mut impl Journal, step: &Step) -> Result<(), SyncError> {
    match step {
        Step::Create { .. } => journal.record_intent(JournaledWrite::Create).await,
        Step::SetKey { .. } => journal.record_intent(JournaledWrite::SetKey).await,
        _ => Ok(()),
    }
}

async fn send_step(hooks: &mut Hooks, desired: &DesiredHook, step: &Step, hook: &mut Hook) -> Result<(), GitLabError> {
    let body = |description, with_values: bool| HookBody {
        description,
        settings: Some(&desired.settings),
        destination: with_values.then(|| desired.destination()),
        predecessor: None,
    };
    match step {
        Step::Create { description } => {
            *hook = hooks.create(&HookBody { predecessor: Some(hook), ..body(description, true) }).await?
        }
        Step::Update { id, description, with_values } => {
            *hook = hooks.update(*id, &body(description, *with_values)).await?
        }
        Step::Describe { id, description } => *hook = write_description(hooks, *id, description).await?,
        Step::SetKey { id, key_kind, key, value } => {
            hooks.set_key(*id, *key_kind, key, value).await?;
            hook.keys_mut(*key_kind).insert(key.clone());
        }
        Step::DeleteKey { id, key_kind, key } => {
            hooks.delete_key(*id, *key_kind, key).await?;
            hook.keys_mut(*key_kind).remove(key);
        }
        Step::Delete { id } => hooks.delete(*id).await?,
    }
    Ok(())
}

pub(super) async fn write_description(hooks: &mut Hooks, id: u64, description: &str) -> Result<Hook, GitLabError> {
    hooks.update(id, &HookBody { description, settings: None, destination: None, predecessor: None }).await
}
