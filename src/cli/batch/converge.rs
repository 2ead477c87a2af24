//! Syncs one hook of the manifests with GitLab: reads the hook, plans the changes and, for `apply`, writes them. This
//! is the command line's counterpart of one reconcile, and it uses the same planner as the operator.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::adopters::Adopters;
use super::input_hook::{InputHook, Mode, PruneScope};
use super::report::Entry;
use super::retired_hooks::RetiredHooks;
use crate::api::Kind;
use crate::cli::args::targets::explain_missing;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::discovery;
use crate::engine::{
    self, Action, Applied, FingerprintKey, HiddenValuePolicy, Identity, Ownership, Plan, Surplus, SyncError,
};
use crate::gitlab::{Client, Hook, HookScope, Hooks, Target, Version};

/// A `Converger` syncs hooks with GitLab, and holds what they all have in common during one `plan` or `apply`.
pub struct Converger<'a, 'input> {
    pub client: &'a Client,
    pub key: &'a FingerprintKey,
    pub version: Option<Version>,
    pub mode: Mode,
    pub adopters: &'a Adopters<'input>,
    /// The set has the `namespace/name` of every object in the input, children of Sets included.
    pub objects: BTreeSet<&'a str>,
    /// These are the objects among them that are children of Sets.
    pub children: BTreeSet<&'a str>,
    pub prune: Option<PruneScope>,
    /// This function tells whether an object is a child whose Set is known not to match its project any more.
    pub is_stale_child: &'a dyn Fn(&Identity) -> bool,
    pub retired: &'a RetiredHooks,
}

/// A `ConvergeResult` is what the sync of one hook learned that `--prune` needs afterwards.
pub struct ConvergeResult {
    /// These are the IDs of the hooks that the object's plan keeps, writes or deletes, which `--prune` leaves alone.
    /// The value is `None` if the sync with GitLab failed or the object is suspended.
    pub planned_hooks: Option<BTreeSet<u64>>,
    /// This flag is true if the object had no hook before this run, which creates or adopts one.
    pub is_first_hook: bool,
    /// The target is the hook's project or group. It holds the numeric ID if GitLab's replies have shown that.
    pub target: Target,
    /// Sibling hooks are on the same project or group as the synced hook and belong to the same `--owner-id`, but to
    /// other objects. Each is given as its ID, with the owner and object that its description names.
    pub sibling_hooks: Vec<(u64, Identity)>,
}

/// A `Synced` is the result of planning one hook successfully and, for `apply`, of writing it to GitLab.
struct Synced {
    /// The hook's ID is `None` if the command is `plan` and the hook does not exist yet.
    hook_id: Option<u64>,
    plan: Plan,
    /// The observed hooks are those that GitLab had on the project or group when the plan was made.
    observed: Vec<Hook>,
}

impl Converger<'_, '_> {
    /// Syncs one hook, and returns what pruning needs to know together with the hook's entries for the report.
    pub async fn converge(&self, item: &InputHook) -> (ConvergeResult, Vec<Entry>) {
        let target = &item.parent.target;
        let mut result = ConvergeResult {
            planned_hooks: None,
            is_first_hook: false,
            target: target.clone(),
            sibling_hooks: Vec::new(),
        };
        if item.deletion_settings.suspend {
            return (result, vec![Entry::of_suspended(item)]);
        }
        let mut hooks = self.client.clone().redacting(&item.desired.redactor).hooks(target.clone());
        let synced = self.sync(item, &mut hooks).await;
        result.target = hooks.target().clone();
        let Synced { hook_id, plan, observed } = match synced {
            Ok(synced) => synced,
            Err(error) => {
                let error = explain_missing(self.client, target, error, advise_kind).await;
                return (result, vec![Entry::of_failure(&item.parent, error)]);
            }
        };
        let surplus_ids = plan.surplus.iter().map(|(id, _)| *id);
        let retired_ids = plan.retired.iter().map(|retired| retired.hook_id);
        let own_ids = hook_id.into_iter().chain(plan.action.hook_id());
        result.planned_hooks = Some(own_ids.chain(surplus_ids).chain(retired_ids).collect());
        result.is_first_hook = plan.creates_or_adopts();
        for retired in &plan.retired {
            self.retired.add(&item.parent, &result.target, retired.clone());
        }
        for hook in &observed {
            if let Some(identity) = sibling_identity(item, hook)
                && !plan.surplus.contains(&(hook.id, Surplus::Copy))
            {
                result.sibling_hooks.push((hook.id, identity));
            }
        }
        self.warn_of_cleared_token(item, &plan, &observed);
        self.warn_of_same_url(item, &plan, &observed);
        self.warn_of_unlicensed_group_hook(item).await;
        (result, Entry::of_plan(item, hook_id, &plan, &observed, self.mode))
    }

    /// Plans the changes to one hook and, for `apply`, writes them. Both steps are retried if GitLab is unavailable.
    async fn sync(&self, item: &InputHook, hooks: &mut Hooks) -> Result<Synced, SyncError> {
        let desired = &item.desired;
        let is_claimed = |hook: &Hook| self.adopters.claims(item, hook);
        // A bare `--prune` removes a copy by itself.
        let deletes_copies = self.prune != Some(PruneScope::All);
        let children = &self.children;
        let is_copy = |hook: &Hook| deletes_copies && is_proved_copy(children, item, hook);
        let hidden = match self.mode {
            Mode::Write => HiddenValuePolicy::ResendAfter(Duration::MAX),
            Mode::Preview => HiddenValuePolicy::CompareOnly,
        };
        let context = engine::PlanContext {
            key: self.key,
            now: Timestamp::now().as_second(),
            hidden,
            known_id: None,
            drain: self.retired.drain,
            listed_as_retired: &[],
            is_claimed: &is_claimed,
            is_copy: &is_copy,
        };
        let mut first_plan = None;
        // Retrying is safe because each attempt lists the hooks first. If the reply to a create was lost, the next
        // attempt finds that hook and does not create a second one.
        with_retries(async || {
            let prepared = self.prepare(hooks, item, &context).await;
            if hooks.is_path_in_doubt() {
                engine::require_not_being_deleted(hooks).await?;
            }
            let prepared = prepared?;
            let plan = prepared.plan.clone();
            let observed = prepared.observed.clone();
            if self.mode == Mode::Preview {
                let hook_id = plan.action.hook_id();
                let plan = self.with_preflight(item, plan)?;
                return Ok::<_, SyncError>(Synced { hook_id, plan, observed });
            }
            let first_plan = first_plan.get_or_insert(plan);
            let Applied { hook, plan } = prepared.execute(hooks, desired, &context, &mut engine::NoJournal).await?;
            // A retry has nothing to write if an earlier attempt took effect. The report then shows the first
            // attempt's plan, so that the user still sees what was changed.
            let plan = if plan.writes() {
                plan
            } else {
                Plan { unsupported: plan.unsupported, retired: plan.retired, ..first_plan.clone() }
            };
            Ok(Synced { hook_id: Some(hook.id), plan, observed })
        })
        .await
    }

    /// Reads the hooks and plans the writes. The first plans that meet an unmarked hook to prune are made again, once it
    /// is known on which projects the input's objects might adopt one.
    async fn prepare(
        &self,
        hooks: &mut Hooks,
        item: &InputHook,
        context: &engine::PlanContext<'_>,
    ) -> Result<engine::PreparedPlan, SyncError> {
        let knows_adopters = self.adopters.is_resolved();
        let prepared = engine::prepare(hooks, &item.desired, context, engine::ReadMode::Both).await?;
        if knows_adopters || prepared.plan.spared.is_empty() {
            return Ok(prepared);
        }
        // The plan holds a lock on the project's hooks, which the second one needs.
        drop(prepared);
        self.adopters.resolve_paths(self.client).await;
        engine::prepare(hooks, &item.desired, context, engine::ReadMode::Both).await
    }

    /// Predicts for `glhook plan` how the planned writes would go on this release of GitLab, and fails if GitLab would
    /// reject them. A plan to create a hook gains a list of the spec's fields that the release lacks. Other plans
    /// already have that list, because GitLab's reply for an existing hook shows which fields it supports.
    fn with_preflight(&self, item: &InputHook, plan: Plan) -> Result<Plan, SyncError> {
        let Some(version) = &self.version else { return Ok(plan) };
        if plan.steps.is_empty() {
            return Ok(plan);
        }
        let unsupported = item.desired.preflight(version.release)?;
        Ok(if plan.action == Action::Create { Plan { unsupported, ..plan } } else { plan })
    }

    /// Warns if adopting a hook may clear its token, on a GitLab that does not show whether a hook has one.
    fn warn_of_cleared_token(&self, item: &InputHook, plan: &Plan, observed: &[Hook]) {
        if !plan.may_clear_a_token(&item.desired, observed) {
            return;
        }
        let message = match self.mode {
            Mode::Preview => {
                "this GitLab cannot say whether the hook has a token, and one would be cleared; if it has, add \
                 spec.token"
            }
            Mode::Write => {
                "this GitLab cannot say whether the hook had a token, and any is now cleared; if it had, add \
                 spec.token and apply again"
            }
        };
        warn(item, message);
    }

    /// Warns if a new hook has the URL of an existing hook that belongs to the same `--owner-id`, but to an object that
    /// is not in the manifests. That usually means that the object was renamed, or was applied before with another
    /// `--namespace`.
    fn warn_of_same_url(&self, item: &InputHook, plan: &Plan, observed: &[Hook]) {
        if plan.action != Action::Create || self.prune == Some(PruneScope::All) {
            return;
        }
        for hook in observed.iter().filter(|hook| engine::has_destination(&item.desired, hook)) {
            let Some(sibling) = sibling_identity(item, hook) else { continue };
            let is_in_input = self.objects.contains(&*sibling.object);
            let is_pruned = self.prune.is_some() && (self.is_stale_child)(&sibling);
            if !is_in_input && !is_pruned && !engine::is_retired(hook) {
                let message = format!(
                    "hook {} of {} has the same URL and is not in the input, so each event would arrive twice. If that \
                     is this object under another name or namespace, use that name and namespace, or add --prune",
                    hook.id, sibling.object
                );
                warn(item, &message);
            }
        }
    }

    /// Warns if the hook is a group hook and GitLab's licence or plan means that it will never fire.
    async fn warn_of_unlicensed_group_hook(&self, item: &InputHook) {
        if item.parent.kind() == Kind::GroupWebhook
            && self.client.fires_group_hooks(&item.parent.target).await == Some(false)
        {
            warn(item, engine::UNLICENSED_WARNING);
        }
    }
}

fn warn(item: &InputHook, message: &str) {
    output::warning(&format!("{}: {message}", item.parent.named_by));
}

/// Returns advice on which kind of manifest to write, for a path that turned out to name a group or a project.
fn advise_kind(scope: HookScope) -> &'static str {
    if scope == HookScope::Group { "use a GroupWebhook or a Set" } else { "use a ProjectWebhook" }
}

/// Returns the owner and object that the description of `hook` names, if the hook belongs to the same `--owner-id` as
/// `item` but to another object.
fn sibling_identity(item: &InputHook, hook: &Hook) -> Option<Identity> {
    let own = &item.desired.identity;
    Ownership::of(hook.description()).identity().filter(|other| other.owner == own.owner && *other != own).cloned()
}

/// Tells whether a hook on the project of `item` has the mark of a Set's child on another project, which proves that a
/// project template has copied it.
fn is_proved_copy(children: &BTreeSet<&str>, item: &InputHook, hook: &Hook) -> bool {
    if item.parent.kind() != Kind::ProjectWebhook {
        return false;
    }
    let (Some(sibling), Some(project_id)) = (sibling_identity(item, hook), hook.parent_id()) else { return false };
    let is_of_other_project = discovery::parse_child_name(&sibling.object).is_some_and(|(_, id)| id != project_id);
    is_of_other_project && children.contains(&*sibling.object)
}
