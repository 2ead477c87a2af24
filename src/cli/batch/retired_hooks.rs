//! Collects the retired hooks of one run, so that `apply` can wait for the drain period once and then delete them all.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::input_hook::{HookParent, Mode};
use super::report::Entry;
use super::workers::{WorkOutcome, Workers};
use crate::api::RetiredHook;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::Drain;
use crate::gitlab::{Client, Target};

/// `RetiredHooks` holds the hooks that other hooks have replaced, and that stay in GitLab with their events off until
/// GitLab has had time to deliver what it had queued for them.
pub struct RetiredHooks {
    pub drain: Drain,
    /// The hooks are kept under their IDs.
    waiting: Mutex<BTreeMap<u64, WaitingHook>>,
}

#[derive(Clone)]
struct WaitingHook {
    parent: HookParent,
    /// The target names the project or group by its ID, since its path may change during the wait.
    target: Target,
    hook: RetiredHook,
}

impl RetiredHooks {
    pub fn new(drain: Drain) -> Self {
        Self { drain, waiting: Mutex::default() }
    }

    pub fn add(&self, parent: &HookParent, target: &Target, hook: RetiredHook) {
        self.waiting.lock().insert(hook.hook_id, WaitingHook { parent: parent.clone(), target: target.clone(), hook });
    }

    pub fn contains(&self, hook_id: u64) -> bool {
        self.waiting.lock().contains_key(&hook_id)
    }

    /// Waits until every hook's drain period is over, deletes the hooks, and returns a report entry for each failure.
    /// After a signal it deletes nothing. A later run knows the hooks by their marks, and finishes the work.
    pub async fn wait_and_delete(&self, client: &Client, workers: &mut Workers) -> Vec<Entry> {
        let waiting = Vec::from_iter(self.waiting.lock().values().cloned());
        let Some(last_end) = waiting.iter().map(|waiting| waiting.hook.until.0).max() else { return Vec::new() };
        let wait = Duration::try_from(last_end.duration_since(Timestamp::now())).unwrap_or_default();
        if !workers.is_stopped() && !wait.is_zero() {
            output::note(&format!(
                "Waiting {} s for GitLab to deliver what it has queued for {}; --drain-period sets this time.",
                wait.as_secs().max(1),
                output::counted(waiting.len(), "retired hook")
            ));
            workers.sleep(wait).await;
        }
        if workers.is_stopped() {
            return Vec::new();
        }

        self.waiting.lock().clear();
        let delete = async |waiting: &WaitingHook| {
            let mut hooks = client.hooks(waiting.target.clone());
            with_retries(async || hooks.delete(waiting.hook.hook_id).await).await
        };
        let mut failures = Vec::new();
        for (WaitingHook { parent, hook, .. }, outcome) in workers.run(&waiting, "hook", delete).await {
            match outcome {
                WorkOutcome::Done(Ok(())) => {}
                WorkOutcome::Done(Err(error)) => {
                    let context = format!("cannot delete the retired hook {}", hook.hook_id);
                    failures.push(Entry::of_failure(parent, error.context(context)));
                }
                WorkOutcome::Interrupted => failures.push(Entry::of_interrupted(parent, Mode::Write)),
            }
        }
        failures
    }

    /// Tells the user how many retired hooks this run leaves in GitLab, as `plan` and an interrupted `apply` do.
    pub fn note_remaining(&self) {
        let count = self.waiting.lock().len();
        if count > 0 {
            let hooks = output::counted(count, "retired hook");
            output::note(&format!("GitLab still has {hooks}, for the next apply with these flags to delete."));
        }
    }
}
