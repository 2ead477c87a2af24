//! These invariants say when a Set's child may lose a hook. They judge by what people asked for, so that the operator
//! cannot justify a loss by having deleted the child.

use serde_json::Value;
use testbed::api_server::{Id, Object, is_deleting};
use testbed::gitlab::{Hook, Parent};

use super::hook_writes::Write;
use crate::simulation::accounts::Place;
use crate::simulation::history::{CheckResult, require};
use crate::simulation::intent::SetIntent;
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{instance_at, is_retired};
use crate::simulation::workload::manifests::own_urls;

const KEPT: &str = "a project that matches its Set keeps its hook";
const SAME_ID: &str = "a Set's hook is replaced only after an edit";
const MIGRATION: &str = "in a migration, the old hook waits for the new";
const ORPHAN: &str = "a Set with Orphan deletes no hook";

/// A `Loss` is a hook of a Set's child that a write has deleted, retired or stripped of its mark.
struct Loss<'a> {
    write: &'a Write<'a>,
    intent: &'a SetIntent,
    child: &'a str,
    hook: &'a Hook,
    place: Place,
}

/// Checks the loss of a hook that had the mark of `subject`. `is_orphaned` says that the hook itself is still in use.
pub fn check_loss(write: &Write, subject: &str, hook: &Hook, is_orphaned: bool) -> CheckResult {
    let intent = &write.bookkeeping.intent;
    let Some(set) = set_of(subject).and_then(|set| intent.round.sets.get(set)) else { return Ok(()) };
    if intent.made_by_hand.contains(subject) {
        return Ok(());
    }
    let loss = Loss { write, intent: set, child: subject, hook, place: write.place(hook.parent) };
    if !is_orphaned {
        loss.honours_orphan()?;
    }
    if intent.round.deleted_by_hand.contains(subject) || !loss.was_wanted_throughout() {
        return Ok(());
    }
    match &set.addresses[..] {
        [_] => loss.is_a_replacement(),
        [_, new] if instance_at(new) != write.instance => loss.has_waited_for_the_new_hook(instance_at(new)),
        addresses if addresses.iter().all(|address| instance_at(address) == write.instance) => {
            // At a new address of the same GitLab, a Set knows a project again only by its path.
            if loss.is_known_by_its_path() { loss.is_a_replacement() } else { Ok(()) }
        }
        _ => Ok(()),
    }
}

impl Loss<'_> {
    fn set_id(&self) -> Id {
        Id::of(&self.intent.at_round_start)
    }

    fn child_versions(&self) -> Vec<Option<Object>> {
        self.write.versions.of(&id_of(self.child))
    }

    fn successor(&self) -> Option<Hook> {
        self.write.working_hook(self.child, self.place)
    }

    /// Returns whether the Set has selected the project all through the round, and had not let go of it before.
    fn was_wanted_throughout(&self) -> bool {
        let Some(home) = self.intent.addresses.first() else { return false };
        let was_leaving = |child: &Object| is_deleting(child) || annotation(child, GITLAB_URL) != home;
        self.intent.selected_throughout.contains(&self.place)
            && instance_at(home) == self.place.instance
            && !self.child_versions()[0].as_ref().is_some_and(was_leaving)
    }

    /// Returns whether a look-up of the path that the child records could have found the project all through the round.
    fn is_known_by_its_path(&self) -> bool {
        let round = &self.write.bookkeeping.intent.round;
        let path = self.write.path(self.place.parent);
        round.has_kept_its_path(self.place)
            && round.was_always_managed_from(&self.set_id().namespace, self.place)
            && self.child_versions().iter().flatten().all(|child| *annotation(child, PROJECT_PATH) == path)
    }

    /// Returns the project on the other GitLab that has this project's path.
    fn counterpart(&self) -> Option<Place> {
        let (instance, path) = (1 - self.place.instance, self.write.path(self.place.parent));
        let gitlab = self.write.env.gitlabs[instance].state();
        gitlab.all_projects().find(|project| project.path == path).map(|project| Place::project(instance, project.id))
    }

    /// Checks that the project still has a hook, and that it is the same hook unless something called for a new one.
    fn is_a_replacement(&self) -> CheckResult {
        let Write { versions, bookkeeping, .. } = self.write;
        let successor = self.successor();
        let path = self.write.path(self.place.parent);
        require!(successor.is_some(), KEPT, self.child, "lost hook {} of {path}", self.hook.id);

        let round = &bookkeeping.intent.round;
        let template = |set: &Value| set["spec"]["template"]["spec"].clone();
        let edit = edit_in(&self.intent.at_round_start["spec"]["template"]["spec"]);
        let waited_for_canaries = |child: &Object| edit_in(&child["spec"]) != edit;
        let has_an_old_path = |child: &Object| *annotation(child, PROJECT_PATH) != path;
        let secret = Id::new("secrets", &self.set_id().namespace, "ci");
        let is_called_for = versions.unchanged(&self.set_id(), template).is_none()
            || versions.unchanged(&secret, |secret| secret["data"].clone()).is_none()
            || self.child_versions().iter().flatten().any(waited_for_canaries)
            || bookkeeping.drifted.contains(self.child)
            || !round.has_kept_its_path(self.place)
            || self.child_versions().iter().flatten().any(has_an_old_path)
            || round.homes.get(self.child) != Some(&self.place);
        let is_first = round.first_hooks.contains(&(self.place.instance, self.hook.id));
        require!(is_called_for || !is_first, SAME_ID, self.child, "lost hook {} of {path}", self.hook.id);
        Ok(())
    }

    /// Checks that the project with the same path on the new GitLab has its hook, if the Set selects that project.
    fn has_waited_for_the_new_hook(&self, instance: usize) -> CheckResult {
        let bookkeeping = self.write.bookkeeping;
        let round = &bookkeeping.intent.round;
        let Some(place @ Place { parent: Parent::Project(id), .. }) = self.counterpart() else { return Ok(()) };
        let new_child = format!("{}-{id}", subject(&self.intent.at_round_start));
        let is_expected = self.intent.selected_throughout.contains(&place)
            && self.is_known_by_its_path()
            && round.has_kept_its_path(place)
            && round.was_always_managed_from(&self.set_id().namespace, place)
            && !round.deleted_by_hand.contains(&new_child)
            && !bookkeeping.drifted.contains(&new_child);
        let has_a_hook = self.successor().is_some() || self.write.working_hook(&new_child, place).is_some();
        let hook = self.hook.id;
        require!(
            has_a_hook || !is_expected,
            MIGRATION,
            self.child,
            "lost hook {hook} before GitLab {instance} had one"
        );
        Ok(())
    }

    /// Checks that a project keeps a hook if the Set and the child have had `deletionPolicy: Orphan` all through the
    /// round. A project that has the same path and ID on both GitLabs counts as one, whose hook moves.
    fn honours_orphan(&self) -> CheckResult {
        let sets = self.write.versions.of(&self.set_id());
        let children = self.child_versions();
        let is_orphan = |spec: &Value| spec["deletionPolicy"] == "Orphan";
        let applies = sets.iter().flatten().all(|set| is_orphan(&set["spec"]["template"]["spec"]))
            && children.iter().flatten().all(|child| is_orphan(&child["spec"]) && !owner(child).is_null())
            && self.write.bookkeeping.intent.round.homes.get(self.child) == Some(&self.place)
            && self.counterpart().is_none_or(|other| other.parent != self.place.parent);
        let is_of_the_set = |hook: &Hook| hook.url.starts_with(&own_urls(self.child));
        let has_a_hook = self.write.call.after.iter().any(|hook| is_of_the_set(hook) && !is_retired(hook));
        let is_kept = has_a_hook || self.successor().is_some();
        let is_first = self.write.bookkeeping.intent.round.first_hooks.contains(&(self.place.instance, self.hook.id));
        require!(is_kept || !applies || !is_first, ORPHAN, self.child, "lost hook {}", self.hook.id);
        Ok(())
    }
}
