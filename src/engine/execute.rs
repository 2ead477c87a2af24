//! Executes a plan: sends its requests to GitLab in order, and checks from the replies that GitLab stored what it got.

use std::time::Duration;

use super::desired::DesiredHook;
use super::diff::{Change, Operation};
use super::field::Field;
use super::hidden_field::HiddenField;
use super::observe::PreparedPlan;
use super::plan::{Action, HiddenValuePolicy, Plan, PlanContext, Step};
use super::planner::{has_variables, plan_for, replacement_steps};
use super::version_check::require_marks;
use super::{Reason, SyncError, adoption, ownership_mark};
use crate::gitlab::{GitLabError, Hook, HookBody, Hooks};

/// `Applied` is the result of a plan that was executed to its end.
pub struct Applied {
    /// This is the hook as GitLab's last reply showed it. Any duplicates of it have been deleted.
    pub hook: Hook,
    /// This is the plan as it was carried out. It can differ from the prepared one: if GitLab refused to update the
    /// hook, the plan says that a new hook replaced it.
    pub plan: Plan,
}

/// A `JournaledWrite` is a kind of write to GitLab that must be recorded before it is sent. If its reply is lost, the
/// next read cannot show that it is still under way, and it does harm if it lands after a later write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JournaledWrite {
    /// The write creates a hook. If it took effect only after glhook had retried it, GitLab would have two hooks.
    Create,
    /// The write sets one header or URL variable. GitLab never shows such a value, so glhook keeps a digest of it in
    /// the hook's description. That digest takes a separate request, so a late write could leave a value that it does
    /// not match.
    SetKey,
    /// The write adopts a hook, by putting the object's ownership mark in its description. If the object is then
    /// deleted with `deletionPolicy: Orphan`, which leaves the hook unmarked, a late write would mark it again.
    Mark,
}

/// A `Journal` is a write-ahead log for risky writes to GitLab. The operator keeps it in the object's status.
pub trait Journal {
    /// Records that `write` is about to be sent to GitLab. If this fails, the write is not sent.
    async fn record_intent(&mut self, write: JournaledWrite) -> Result<(), SyncError>;
}

/// `NoJournal` keeps no write-ahead log of the writes to GitLab. It is for callers such as the command line, which have
/// nowhere to keep one.
pub struct NoJournal;

impl Journal for NoJournal {
    async fn record_intent(&mut self, _: JournaledWrite) -> Result<(), SyncError> {
        Ok(())
    }
}

impl PreparedPlan {
    /// Sends the plan's requests to GitLab, and then deletes the duplicate and pruned hooks.
    ///
    /// After an error, any number of the first steps may have taken effect, so the caller must prepare a new plan with
    /// [`ReadMode::Both`](super::ReadMode::Both).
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
        let existing = self.observed.iter().find(|hook| plan.action.hook_id() == Some(hook.id));
        let mut hook = existing.cloned().unwrap_or_default();
        if existing.is_some_and(|hook| !ownership_mark::is_marked_for(hook, &desired.identity)) {
            journal.record_intent(JournaledWrite::Mark).await?;
        }
        run_steps(hooks, desired, context, journal, &mut plan, &mut hook).await?;
        if plan.action == Action::Create
            && let Err(too_old) = require_marks(&hook)
        {
            // This GitLab is too old to store the description with its ownership mark, so the new hook could never be
            // told from somebody else's, and must go.
            hooks.delete(hook.id).await?;
            return Err(too_old);
        }

        // GitLab answers 200 even when it drops a field that it does not know, or wipes headers and URL variables. So
        // the hook in its reply is compared with the spec. If headers or variables differ, one more round of writes
        // tries to correct them, and whatever still differs after that is reported as unsupported.
        let context = &PlanContext { hidden: HiddenValuePolicy::ResendAfter(Duration::MAX), ..*context };
        let mut remaining = if plan.steps.is_empty() { plan.clone() } else { plan_for(desired, &hook, context) };
        if remaining.changes.iter().any(is_key_change) {
            run_steps(hooks, desired, context, journal, &mut remaining, &mut hook).await?;
            remaining = plan_for(desired, &hook, context);
        }
        let still_different = remaining.changes.into_iter().map(|change| change.field);
        plan.unsupported = remaining.unsupported.into_iter().chain(still_different).collect();

        for (id, _) in &plan.surplus {
            hooks.delete(*id).await?;
        }
        Ok(Applied { hook, plan })
    }
}

/// Tells whether `change` adds, changes or removes a custom header or a URL variable.
fn is_key_change(change: &Change) -> bool {
    change.operation != Operation::Resend && matches!(change.field, Field::Hidden(HiddenField::Keyed(..)))
}

/// Sends the plan's steps in order, and keeps `hook` equal to what GitLab has. If GitLab refuses an update because of
/// the hook's URL variables, this replaces the hook instead, and changes `plan` to say so.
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
        let Err(error) = send_step(hooks, desired, &step, hook).await else { continue };
        let Step::Update { id, with_values: true, .. } = step else { return Err(error.into()) };
        if !is_refused_for_variables(&error, hook) {
            return Err(error.into());
        }
        if plan.adopts {
            return Err(adoption::unverified_variables_error(id));
        }
        plan.action = Action::Replace { id, why: "GitLab cannot change a variable that is in use" };
        plan.steps = replacement_steps(desired, hook, context);
        for step in &plan.steps {
            journal_step(journal, step).await?;
            send_step(hooks, desired, step, hook).await?;
        }
        break;
    }
    Ok(())
}

/// Tells whether GitLab refused an update because of the hook's URL variables, in which case it has changed nothing.
/// There are two causes. The update may give a new value to a variable that the URL uses, which glhook cannot always
/// foresee, because GitLab never shows the values and their digests in the hook's description can be out of date. Or
/// the old and the new variables together may be more than GitLab allows.
fn is_refused_for_variables(error: &GitLabError, hook: &Hook) -> bool {
    let GitLabError::Rejected(message) = error else { return false };
    has_variables(hook) && (message.contains("Invalid url given") || message.contains("url_variables"))
}

/// Records `step` in the write-ahead log if it creates a hook or sets one header or URL variable, since such a write
/// must be recorded before it is sent to GitLab.
async fn journal_step(journal: &mut impl Journal, step: &Step) -> Result<(), SyncError> {
    match step {
        Step::Create { .. } => journal.record_intent(JournaledWrite::Create).await,
        Step::SetKey { .. } => journal.record_intent(JournaledWrite::SetKey).await,
        _ => Ok(()),
    }
}

/// Sends one step's request to GitLab, and on success updates `hook` to what GitLab now has.
async fn send_step(hooks: &mut Hooks, desired: &DesiredHook, step: &Step, hook: &mut Hook) -> Result<(), GitLabError> {
    let settings = Some(&desired.settings);
    match step {
        Step::Create { description } => {
            let destination = Some(desired.destination());
            let body = HookBody { description, settings, destination, predecessor: Some(hook) };
            *hook = hooks.create(&body).await?;
        }
        Step::Update { id, description, with_values } => {
            let destination = with_values.then(|| desired.destination());
            let body = HookBody { description, settings, destination, predecessor: None };
            *hook = hooks.update(*id, &body).await?;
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

/// Writes a hook's description and nothing else, which leaves its URL, tokens, headers and URL variables as they are.
pub(super) async fn write_description(hooks: &mut Hooks, id: u64, description: &str) -> Result<Hook, GitLabError> {
    hooks.update(id, &HookBody { description, settings: None, destination: None, predecessor: None }).await
}
