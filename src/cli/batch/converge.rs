//! Planning one hook of the input, and carrying that out.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::input_hook::{InputHook, Mode};
use super::report::Entry;
use crate::api::Kind;
use crate::cli::args::targets::explain_missing;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{self, Action, Applied, FingerprintKey, HiddenValuePolicy, Identity, Ownership, Plan, SyncError};
use crate::gitlab::{Client, Hook, HookScope, Hooks, Target, Version};

pub struct Converger<'a> {
    pub client: &'a Client,
    pub key: &'a FingerprintKey,
    pub version: Option<Version>,
    pub mode: Mode,
    pub items: &'a [InputHook],
    pub prunes: bool,
}

/// What pruning must know of it.
pub struct ConvergeResult {
    /// Unless it failed or is suspended: the hooks that its plan accounts for.
    pub hooks: Option<BTreeSet<u64>>,
    /// By ID, if GitLab showed that.
    pub target: Target,
    /// The hooks there of this owner's other objects.
    pub sibling_hooks: Vec<(u64, Identity)>,
}

struct Done {
    hook_id: Option<u64>,
    plan: Plan,
    observed: Vec<Hook>,
}

impl Converger<'_> {
    pub async fn converge(&self, item: &InputHook) -> (ConvergeResult, Vec<Entry>) {
        let mut converged =
            ConvergeResult { hooks: None, target: item.parent.target.clone(), sibling_hooks: Vec::new() };
        if item.deletion_settings.suspend {
            return (converged, vec![Entry::of_suspended(item)]);
        }
        let mut hooks = self.client.clone().redacting(&item.desired.redactor).hooks(item.parent.target.clone());
        let result = self.attempt(item, &mut hooks).await;
        converged.target = hooks.target().clone();
        let Done { hook_id, plan, observed } = match result {
            Ok(done) => done,
            Err(error) => {
                let kind = |scope| {
                    if scope == HookScope::Group { "use a GroupWebhook or a Set" } else { "use a ProjectWebhook" }
                };
                return (
                    converged,
                    vec![Entry::of_failure(
                        &item.parent,
                        explain_missing(self.client, &item.parent.target, error, kind).await,
                    )],
                );
            }
        };
        let surplus = plan.surplus.iter().map(|(id, _)| *id);
        converged.hooks = Some(hook_id.into_iter().chain(plan.action.hook_id()).chain(surplus).collect());
        converged.sibling_hooks =
            observed.iter().filter_map(|hook| Some((hook.id, sibling_identity(item, hook)?))).collect();
        self.warn(item, &plan, &observed).await;
        (converged, Entry::of_plan(item, hook_id, &plan, &observed))
    }

    async fn attempt(&self, item: &InputHook, hooks: &mut Hooks) -> Result<Done, SyncError> {
        let desired = &item.desired;
        let is_claimed =
            |hook: &Hook| self.items.iter().any(|other| other.desired.could_adopt(hook) && !std::ptr::eq(other, item));
        let context = engine::PlanContext {
            key: self.key,
            now: Timestamp::now().as_second(),
            hidden: if self.mode == Mode::Write {
                HiddenValuePolicy::ResendAfter(Duration::MAX)
            } else {
                HiddenValuePolicy::CompareOnly
            },
            known_id: None,
            is_claimed: &is_claimed,
        };
        // Each try lists first, so one that follows a lost reply finds the hook.
        let mut first_plan = None;
        with_retries(async || {
            let prepared = engine::prepare(hooks, desired, &context, engine::ReadMode::Both).await?;
            let (plan, observed) = (prepared.plan.clone(), prepared.observed.clone());
            if self.mode == Mode::Preview {
                return Ok::<_, SyncError>(Done {
                    hook_id: plan.action.hook_id(),
                    plan: self.with_preflight(item, plan)?,
                    observed,
                });
            }
            let first_plan = first_plan.get_or_insert(plan);
            let Applied { hook, plan } = prepared.execute(hooks, desired, &context, &mut engine::NoJournal).await?;
            // A later try that finds the work done reports the work.
            let plan = if plan.writes() { plan } else { Plan { unsupported: plan.unsupported, ..first_plan.clone() } };
            Ok(Done { hook_id: Some(hook.id), plan, observed })
        })
        .await
    }

    /// With what GitLab's release says of the writes. A hook that exists has shown its fields itself.
    fn with_preflight(&self, item: &InputHook, plan: Plan) -> Result<Plan, SyncError> {
        let Some(version) = self.version.as_ref().filter(|_| !plan.steps.is_empty()) else { return Ok(plan) };
        let unsupported = item.desired.preflight(version.release)?;
        Ok(if plan.action == Action::Create { Plan { unsupported, ..plan } } else { plan })
    }

    async fn warn(&self, item: &InputHook, plan: &Plan, observed: &[Hook]) {
        let warn = |text: &str| output::warning(&format!("{}: {text}", item.parent.named_by));
        if plan.may_clear_a_token(&item.desired, observed) {
            warn(match self.mode {
                Mode::Preview => {
                    "this GitLab cannot say whether the hook has a token, and one would be cleared; if it has, add spec.token"
                }
                Mode::Write => {
                    "this GitLab cannot say whether the hook had a token, and any is now cleared; if it had, add spec.token and apply again"
                }
            });
        }
        // What a renamed object, or another `--namespace`, looks like.
        let is_new = plan.action == Action::Create && !self.prunes;
        for hook in observed.iter().filter(|hook| is_new && engine::has_destination(&item.desired, hook)) {
            if let Some(other) = sibling_identity(item, hook)
                .filter(|other| self.items.iter().all(|item| item.desired.identity != *other))
            {
                warn(&format!(
                    "hook {} of {} has the same URL and is not in the input, so each event would arrive twice. If that \
                     is this object under another name or namespace, use that one, or --prune",
                    hook.id, other.object
                ));
            }
        }
        if item.parent.kind() == Kind::GroupWebhook
            && self.client.fires_group_hooks(&item.parent.target).await == Some(false)
        {
            warn(engine::UNLICENSED);
        }
    }
}

fn sibling_identity(item: &InputHook, hook: &Hook) -> Option<Identity> {
    let own = &item.desired.identity;
    Ownership::of(hook.description()).identity().filter(|other| other.owner == own.owner && *other != own).cloned()
}
