//! Executes a plan: sends its requests to GitLab in order, and checks from the replies that GitLab stored what it got.

use std::time::Duration;

use tokio::sync::OwnedMutexGuard;

use super::desired::DesiredHook;
use super::diff::{Change, Operation};
use super::drain_replaced_hook::{delete_replaced, retire};
use super::evict_retired_hook;
use super::field::Field;
use super::hidden_field::HiddenField;
use super::journal::{Journal, JournaledWrite};
use super::observe::PreparedPlan;
use super::plan::{Action, HiddenValuePolicy, Plan, PlanContext, Step, Surplus};
use super::planner::{has_variables, plan_for, replacement_steps};
use super::version_check::require_marks;
use super::{Reason, SyncError, adoption, ownership_mark};
use crate::api::RetiredHook;
use crate::gitlab::{GitLabError, Hook, HookBody, Hooks};

/// `Applied` is the result of a plan that was executed to its end.
pub struct Applied {
    /// This is the hook as GitLab's last reply showed it. Any duplicates of it have been retired or deleted.
    pub hook: Hook,
    /// This is the plan as it was carried out. It can differ from the prepared one: if GitLab refused to update the
    /// hook, the plan says that a new hook replaced it. Its `retired` includes the hooks that it has retired itself.
    pub plan: Plan,
}

/// An `Executor` sends the requests of one plan, and keeps track of what GitLab has as a result.
struct Executor<'a, J> {
    hooks: &'a mut Hooks,
    desired: &'a DesiredHook,
    context: &'a PlanContext<'a>,
    journal: &'a mut J,
    /// These are the hooks that the plan was made from, or a later list of them if the project turned out to be full.
    observed: Vec<Hook>,
    /// This is the object's hook, which is blank until it has been created.
    hook: Hook,
    /// This was the object's hook before the last create.
    predecessor: Hook,
    retired: Vec<RetiredHook>,
    lock: Option<OwnedMutexGuard<()>>,
}

impl PreparedPlan {
    /// If the plan only sends a hook's tokens, headers and URL variables again, and their digests show that GitLab has
    /// the right ones, this returns the result of doing nothing instead.
    pub fn without_resync(&self) -> Option<Applied> {
        let plan = &self.plan;
        let only_resyncs = plan.finds_no_difference() && plan.compared_hidden && plan.surplus.is_empty();
        let hook = self.observed.iter().find(|hook| plan.action.hook_id() == Some(hook.id))?;
        only_resyncs.then(|| Applied { hook: hook.clone(), plan: plan.clone() })
    }

    /// Sends the plan's requests to GitLab, and then retires or deletes the duplicate and pruned hooks.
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
        if existing.is_some_and(|hook| !ownership_mark::is_marked_for(hook, &desired.identity)) {
            journal.record_intent(JournaledWrite::Mark).await?;
        }
        let mut executor = Executor {
            hooks,
            desired,
            context,
            journal,
            hook: existing.cloned().unwrap_or_default(),
            predecessor: Hook::default(),
            observed: self.observed,
            retired: plan.retired.clone(),
            lock: self.lock,
        };
        // These deletions come first, so that a write which GitLab keeps refusing does not hold them up.
        executor.delete_drained(&plan).await?;
        executor.run_steps(&mut plan).await?;
        if plan.action == Action::Create
            && let Err(too_old) = require_marks(&executor.hook)
        {
            // This GitLab is too old to store the description with its ownership mark, so the new hook could never be
            // told from somebody else's, and must go.
            executor.hooks.delete(executor.hook.id).await?;
            return Err(too_old);
        }
        plan.unsupported = executor.verify(&plan).await?;
        executor.remove_surplus(&plan).await?;
        plan.retired = executor.retired;
        Ok(Applied { hook: executor.hook, plan })
    }
}

impl<J: Journal> Executor<'_, J> {
    async fn delete_drained(&mut self, plan: &Plan) -> Result<(), GitLabError> {
        for &(id, why) in &plan.surplus {
            if why == Surplus::Drained {
                self.delete_retired(id).await?;
            }
        }
        Ok(())
    }

    async fn delete_retired(&mut self, id: u64) -> Result<(), GitLabError> {
        let Some(index) = self.observed.iter().position(|hook| hook.id == id) else { return Ok(()) };
        let hook = self.observed.remove(index);
        delete_replaced(self.hooks, &hook, self.journal).await?;
        self.retired.retain(|retired| retired.hook_id != id);
        Ok(())
    }

    /// Retires or deletes the duplicate and pruned hooks.
    async fn remove_surplus(&mut self, plan: &Plan) -> Result<(), GitLabError> {
        for &(id, _) in &plan.surplus {
            let Some(hook) = self.observed.iter().find(|hook| hook.id == id).cloned() else { continue };
            if plan.to_retire.contains(&id) {
                self.retire(&hook).await?;
            } else {
                self.hooks.delete(id).await?;
            }
        }
        Ok(())
    }

    async fn retire(&mut self, hook: &Hook) -> Result<(), GitLabError> {
        let retired =
            retire(self.hooks, hook, Some(&self.hook), &self.desired.identity, self.context.drain, self.journal)
                .await?;
        self.retired.extend(retired);
        Ok(())
    }

    /// Compares the hook in GitLab's last reply with the spec, and returns the fields that GitLab does not store.
    ///
    /// GitLab answers 200 even when it drops a field that it does not know, or wipes headers and URL variables. If
    /// headers or variables differ, one more round of writes tries to correct them.
    async fn verify(&mut self, plan: &Plan) -> Result<Vec<Field>, SyncError> {
        let context = &PlanContext { hidden: HiddenValuePolicy::ResendAfter(Duration::MAX), ..*self.context };
        let mut remaining =
            if plan.steps.is_empty() { plan.clone() } else { plan_for(self.desired, &self.hook, context) };
        if remaining.changes.iter().any(is_key_change) {
            self.run_steps(&mut remaining).await?;
            remaining = plan_for(self.desired, &self.hook, context);
        }
        let still_different = remaining.changes.into_iter().map(|change| change.field);
        Ok(remaining.unsupported.into_iter().chain(still_different).collect())
    }

    /// Sends the plan's steps in order. If GitLab refuses an update because of the hook's URL variables, this replaces
    /// the hook instead, and changes `plan` to say so.
    async fn run_steps(&mut self, plan: &mut Plan) -> Result<(), SyncError> {
        for step in plan.steps.clone() {
            self.journal_step(&step).await?;
            let Err(error) = self.send_step(&step).await else { continue };
            let Step::Update { id, with_values: true, .. } = step else { return Err(self.explain(error, plan)) };
            if !is_refused_for_variables(&error, &self.hook) {
                return Err(error.into());
            }
            if plan.adopts {
                return Err(adoption::unverified_variables_error(id));
            }
            plan.action = Action::Replace { id, why: "GitLab cannot change a variable that is in use" };
            plan.steps = replacement_steps(self.desired, &self.hook, self.context);
            for step in &plan.steps {
                self.journal_step(step).await?;
                self.send_step(step).await.map_err(|error| self.explain(error, plan))?;
            }
            break;
        }
        Ok(())
    }

    /// Converts the error of a step. If GitLab has refused to create a replacement, the message also names the secrets
    /// that the old hook goes on using, since whoever has rotated one may be about to revoke its old value.
    fn explain(&self, error: GitLabError, plan: &Plan) -> SyncError {
        let is_refused = matches!(error, GitLabError::Rejected(_));
        let keeps_old_hook = matches!(plan.action, Action::Replace { id, .. } if id == self.hook.id);
        let changed_fields = plan.changes.iter().map(|change| &change.field);
        let secrets = Field::join(changed_fields.filter(|field| matches!(field, Field::Hidden(_))));
        let mut error = SyncError::from(error);
        if is_refused && keeps_old_hook && !secrets.is_empty() {
            let secrets = self.desired.redactor.hide(&secrets);
            error.message += &format!("; the old hook stays as it was, so the change of {secrets} waits too");
        }
        error
    }

    /// Records `step` in the write-ahead log if it creates a hook or sets one header or URL variable, since such a
    /// write must be recorded before it is sent to GitLab.
    async fn journal_step(&mut self, step: &Step) -> Result<(), SyncError> {
        match step {
            Step::Create { .. } => self.journal.record_intent(JournaledWrite::Create).await,
            Step::SetKey { .. } => self.journal.record_intent(JournaledWrite::SetKey).await,
            _ => Ok(()),
        }
    }

    /// Sends one step's request to GitLab, and on success updates `self.hook` to what GitLab now has.
    async fn send_step(&mut self, step: &Step) -> Result<(), GitLabError> {
        match step {
            Step::Create { description } => {
                let created = self.create(description).await?;
                self.predecessor = std::mem::replace(&mut self.hook, created);
            }
            Step::Update { id, description, with_values } => {
                let settings = Some(&self.desired.settings);
                let destination = with_values.then(|| self.desired.destination());
                let body = HookBody { description, settings, destination, predecessor: None };
                self.hook = self.hooks.update(*id, &body).await?;
            }
            Step::Describe { id, description } => self.hook = write_description(self.hooks, *id, description).await?,
            Step::SetKey { id, key_kind, key, value } => {
                self.hooks.set_key(*id, *key_kind, key, value).await?;
                self.hook.keys_mut(*key_kind).insert(key.clone());
            }
            Step::DeleteKey { id, key_kind, key } => {
                self.hooks.delete_key(*id, *key_kind, key).await?;
                self.hook.keys_mut(*key_kind).remove(key);
            }
            Step::RetirePredecessor => {
                let predecessor = std::mem::take(&mut self.predecessor);
                self.retire(&predecessor).await?;
            }
        }
        Ok(())
    }

    /// Creates the desired hook. If GitLab's limit on hooks leaves no room for it, retired hooks give up their places
    /// one at a time. Repeating the request is safe then, because GitLab has clearly refused it.
    async fn create(&mut self, description: &str) -> Result<Hook, GitLabError> {
        let is_replacement = self.hook.id != 0;
        // The replacements on one project take turns. If the project has one free place, each then finds the retired
        // hook of the one before it, and not a place that is taken by a hook which has yet to be retired.
        if is_replacement && self.lock.is_none() {
            self.lock = Some(self.hooks.lock().await);
        }
        loop {
            let settings = Some(&self.desired.settings);
            let destination = Some(self.desired.destination());
            let body = HookBody { description, settings, destination, predecessor: Some(&self.hook) };
            let error = match self.hooks.create(&body).await {
                Err(error) if evict_retired_hook::is_limit_reached(&error) => error,
                result => return result,
            };
            self.observed = self.hooks.list().await?;
            match evict_retired_hook::hook_to_give_way(&self.observed, &self.desired.identity, is_replacement) {
                Some(id) => self.delete_retired(id).await?,
                None => return Err(error),
            }
        }
    }
}

/// Tells whether `change` adds, changes or removes a custom header or a URL variable.
fn is_key_change(change: &Change) -> bool {
    change.operation != Operation::Resend && matches!(change.field, Field::Hidden(HiddenField::Keyed(..)))
}

/// Tells whether GitLab refused an update because of the hook's URL variables, in which case it has changed nothing.
/// There are two causes. The update may give a new value to a variable that the URL uses, which glhook cannot always
/// foresee, because GitLab never shows the values and their digests in the hook's description can be out of date. Or
/// the old and the new variables together may be more than GitLab allows.
fn is_refused_for_variables(error: &GitLabError, hook: &Hook) -> bool {
    let GitLabError::Rejected(message) = error else { return false };
    has_variables(hook) && (message.contains("Invalid url given") || message.contains("url_variables"))
}

/// Writes a hook's description and nothing else, which leaves its URL, tokens, headers and URL variables as they are.
pub(super) async fn write_description(hooks: &mut Hooks, id: u64, description: &str) -> Result<Hook, GitLabError> {
    hooks.update(id, &HookBody { description, settings: None, destination: None, predecessor: None }).await
}
