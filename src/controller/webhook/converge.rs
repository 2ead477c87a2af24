//! Making the hook equal to the spec.

use super::{Inputs, Pass, Setback};
use crate::api::{ConflictPolicy, Kind, PROJECT_PATH, Placement};
use crate::controller::conditions::Status;
use crate::controller::context::Context;
use crate::controller::delivery::{self, Job};
use crate::controller::grants::Permit;
use crate::controller::object::{Key, Set, Webhook};
use crate::engine::{self, Action, Hidden, Look, Operation, Outcome, Problem, Reason, Surplus, require_release};
use crate::gitlab::{Hook, Hooks, Priority};

impl Pass<'_> {
    pub(super) async fn converge(&mut self, inputs: &Inputs<'_>, priority: Priority) -> Result<(), Setback> {
        let (requested, conclusive) = (self.is_requested(), self.memory.doubt_is_over());
        let look = self.memory.next_look(priority == Priority::Routine, inputs.spec.settings.prune_unmanaged);
        let look = if requested { Look::Both } else { look };
        // A lost edit may have landed on top of a later one, and left no trace that GitLab shows.
        let overwritten = conclusive && self.memory.doubt.as_ref().is_some_and(|doubt| doubt.edits);
        let hidden = if requested || overwritten {
            Hidden::ResendNow
        } else {
            Hidden::ResendAfter(self.context.options().secret_resync.get())
        };
        self.memory.sighting.take_if(|_| requested);

        let mut here = self.placement(inputs);
        let mut result = self.converge_at(inputs, &mut here, hidden, look, priority).await;
        let vanished = matches!(&result, Err(Setback::Problem(problem)) if problem.reason.is_parent_missing());
        if vanished && here.id.is_some() && self.target(&here.reference).path().is_some() {
            // The path may lead to a successor.
            (here.id, here.granted_path) = (None, None);
            result = self.converge_at(inputs, &mut here, hidden, Look::Both, priority).await;
        }
        let (outcome, hooks) = result?;

        self.memory.remember(&inputs.session);
        self.memory.doubt.take_if(|_| conclusive);
        self.announce(inputs, &outcome);
        let cleared = self.clear_earlier_placements(inputs, &here, &outcome.hook).await;
        let rekeyed_from = self.note_applied(inputs, here, &outcome.hook);
        cleared?;

        outcome.plan.shortfall().map_or(Ok(()), Err)?;

        let settings = &inputs.spec.settings;
        let Some(spec) = &settings.delivery else {
            delivery::dismiss(self.context, self.key);
            return Ok(());
        };
        if spec.monitor {
            require_release(hooks.client(), (17, 3), "delivery.monitor").await?;
        }
        if spec.resend_failed.is_some() {
            require_release(hooks.client(), (17, 4), "delivery.resendFailed").await?;
        }
        let job = Job::new(hooks, inputs.permit.clone(), &outcome.hook, spec, &settings.events, &inputs.fingerprint);
        delivery::assign(self.context, self.key, self.object.status.delivery.as_ref(), job, rekeyed_from.as_deref());
        Ok(())
    }

    async fn converge_at(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        hidden: Hidden,
        look: Look,
        priority: Priority,
    ) -> Result<(Outcome, Hooks), Setback> {
        let (context, key, desired) = (self.context, self.key, &inputs.desired);
        let client = inputs.session.client.clone().with_priority(priority).hiding(&desired.redactor);
        let mut hooks = client.hooks(here.id.map_or_else(|| self.target(&here.reference), |id| self.target(id)));
        let admitted_first = self.needs_look_up(inputs, here)?;
        if admitted_first {
            self.admit(inputs, here, &mut hooks).await?;
        }

        let known_id = self.known_id_at(here).filter(|_| here.id.is_some());
        let gitlab_url = here.gitlab_url.clone();
        let is_claimed = |hook: &Hook| is_claimed(context, key, &gitlab_url, hook);
        let planning = engine::Context {
            key: &inputs.session.fingerprint_key,
            now: crate::controller::seams::now().as_second(),
            hidden,
            known_id,
            is_claimed: &is_claimed,
        };
        let prepared = engine::prepare(&mut hooks, desired, &planning, look).await?;
        if prepared.plan.writes() && !admitted_first {
            self.admit(inputs, here, &mut hooks).await?;
        }

        let first_write =
            self.placements().is_empty() && (prepared.plan.action == Action::Create || prepared.plan.adopts);
        self.record(&Placement { id: hooks.target().id(), ..here.clone() }).await?;
        self.memory.never_wrote |= first_write;
        let outcome = prepared.execute(&mut hooks, desired, &planning).await;
        self.memory.note_writes(hooks.writes, context.options().settling_time());
        let outcome = outcome?;
        self.memory.never_wrote = false;
        if !hooks.writes.created {
            self.memory.account_for_create(known_id != Some(outcome.hook.id) && !outcome.plan.adopts);
        }
        here.id = hooks.target().id();
        Ok((outcome, hooks))
    }

    /// The hook that status names, if it names one at `place`.
    pub(super) fn known_id_at(&self, place: &Placement) -> Option<u64> {
        let facts = &self.memory.facts;
        facts.hook_id.filter(|_| facts.placement.as_ref().is_some_and(|known| known.is_same_place(place)))
    }

    /// Refuses without a call when every path that the place is known by is outside the grants.
    pub(super) fn check_known_paths(&self, permit: &Permit, place: &Placement) -> Result<(), Problem> {
        let named = self.target(&place.reference);
        let sighted = self.memory.sighting.as_ref().filter(|(of, _)| *of == place.reference).map(|(_, path)| &**path);
        let paths = [place.granted_path.as_deref(), sighted, named.path(), self.object.annotation(PROJECT_PATH)];
        let mut paths = paths.into_iter().flatten().peekable();
        if paths.peek().is_none() || paths.any(|path| permit.allows(path)) { Ok(()) } else { Err(permit.refusal()) }
    }

    /// Whether even a read must wait for a look-up. A routine check goes by the path that was last granted.
    fn needs_look_up(&self, inputs: &Inputs, here: &Placement) -> Result<bool, Problem> {
        if !inputs.permit.is_limited() {
            return Ok(false);
        }
        self.check_known_paths(&inputs.permit, here)?;
        let was_refused = self.object.status.is_failing_with(Reason::NotPermitted);
        Ok(was_refused || here.granted_path.as_ref().is_none_or(|path| !inputs.permit.allows(path)))
    }

    async fn admit(&mut self, inputs: &Inputs<'_>, here: &mut Placement, hooks: &mut Hooks) -> Result<(), Problem> {
        if inputs.permit.is_limited() {
            let path = hooks.current_path().await?;
            self.memory.sighting = Some((here.reference.clone(), path.clone()));
            here.granted_path = Some(inputs.permit.require(path)?);
        }
        Ok(())
    }

    /// Gives the old fingerprint if only the API token is new, which is no change to the hook.
    fn note_applied(&mut self, inputs: &Inputs, here: Placement, hook: &Hook) -> Option<String> {
        let request = self.request().map(str::to_owned);
        let path = here.granted_path.as_deref().or(self.object.annotation(PROJECT_PATH)).unwrap_or(&here.reference);
        let settings_url = inputs.session.client.address().settings_page(&self.target(path), hook.id);
        let same_spec = self.object.is_reported();

        let facts = &mut self.memory.facts;
        *(if self.key.kind == Kind::GroupWebhook { &mut facts.group_id } else { &mut facts.project_id }) = here.id;
        facts.hook_id = Some(hook.id);
        facts.settings_url = Some(settings_url);
        facts.placement = Some(here);
        facts.last_handled_reconcile_at = request.or(facts.last_handled_reconcile_at.take());
        let delivery = facts.delivery.get_or_insert_default();
        delivery.alert_status = Some(hook.alert_status.to_string());
        delivery.disabled_until = hook.disabled_until.map(|until| format!("{until:.0}"));
        let old = facts.fingerprint.replace(inputs.fingerprint.clone());
        old.filter(|old| same_spec && !old.starts_with(inputs.session.fingerprint_key.id()))
    }

    /// Events name fields and never values, which anybody may have put there.
    fn announce(&self, inputs: &Inputs, Outcome { hook, plan }: &Outcome) {
        let (facts, events, uid) = (&self.memory.facts, &self.context.events, self.object.uid());
        let differences = plan.changes.iter().filter(|change| change.operation != Operation::Resend);
        let fields = inputs.desired.redactor.hide(&Vec::from_iter(differences.map(|change| &*change.field)).join(", "));
        let (fields, id) = (crate::text::printable(&fields), hook.id);
        let (reason, note) = match plan.action {
            Action::Keep { .. } => ("", String::new()),
            Action::Create => ("Created", format!("created hook {id}")),
            Action::Update { .. } if plan.adopts => ("Adopted", format!("took over hook {id}")),
            Action::Update { .. } if fields.is_empty() => ("", String::new()),
            Action::Update { .. } => ("Updated", format!("updated hook {id}: {fields}")),
            Action::Replace { id: old, why } => ("Replaced", format!("replaced hook {old} with {id}, because {why}")),
        };
        let unchanged = facts.fingerprint.as_ref() == Some(&inputs.fingerprint)
            && self.known_id_at(&self.placement(inputs)).is_some()
            && self.object.is_reported();
        match reason {
            "" => {}
            // A field that GitLab keeps dropping is reported as Unsupported, and is nobody's edit.
            _ if unchanged && !plan.unsupported.is_empty() => {}
            _ if unchanged => {
                self.context.metrics.count_drift_repair(self.key.kind);
                events.normal(self.key, uid, "DriftRepaired", &format!("the hook was changed outside glhook; {note}"));
            }
            _ => events.normal(self.key, uid, reason, &note),
        }
        for (id, why) in &plan.surplus {
            let (reason, what) =
                if *why == Surplus::Twin { ("SurplusDeleted", "surplus") } else { ("Pruned", "unmanaged") };
            events.normal(self.key, uid, reason, &format!("deleted the {what} hook {id}"));
        }
    }
}

/// Whether another object may have a right to an unmarked hook. Projects are not
/// compared, since a path and an ID cannot be; sparing too much is the safe error.
fn is_claimed(context: &Context, own: &Key, gitlab_url: &str, hook: &Hook) -> bool {
    let by_webhook = |key: &Key, other: &Webhook| {
        let status = &other.status;
        let names_it =
            status.hook_id == Some(hook.id) && status.placement.as_ref().is_some_and(|at| at.gitlab_url == gitlab_url);
        let adopts_it = other.spec.as_ref().is_ok_and(|spec| {
            spec.settings.on_conflict == ConflictPolicy::Adopt && spec.settings.url.trim() == hook.url
        });
        key != own && (names_it || adopts_it && !other.is_ready())
    };
    let by_set = |_: &Key, set: &Set| {
        let template = set.spec.as_ref().map(|spec| &spec.template.spec);
        let fixed_part = |url: &str| url.trim().split("$(").next().unwrap_or_default().to_owned();
        !set.is_ready()
            && template.is_ok_and(|spec| {
                spec.on_conflict == ConflictPolicy::Adopt && hook.url.starts_with(&fixed_part(&spec.url))
            })
    };
    !context.webhooks.select(by_webhook).is_empty() || !context.sets.select(by_set).is_empty()
}
