//! These invariants must hold after every write to GitLab.

use std::time::Duration;

use serde_json::Value;
use testbed::api_server::{Id, Object, is_deleting};
use testbed::gitlab::{Call, Hook, Parent, Request};

use super::{named_projects, set_hooks};
use crate::simulation::accounts::Place;
use crate::simulation::faults::LATEST_COMMIT;
use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{Bookkeeping, TestEnv, instance_at, is_retired, object_of};
use crate::simulation::workload::manifests::{TAMPERED_URL, has_headers, own_urls};

const FOREIGN: &str = "other people's hooks are never touched";
const WHOLE: &str = "no hook is half-configured";
const NO_GAP: &str = "no object is without its hook";
const RETIRED: &str = "a retired hook is switched off, and otherwise never changes";
const ORPHAN: &str = "Orphan keeps the hook";
const SECRETS: &str = "a secret travels only with our URL";
const GRANTED: &str = "no write outside a grant";
const IDS: &str = "an ID belongs to one GitLab";
const FALLBACK: &str = "a fallback moves no hook";
const HEIR: &str = "no working hook gives way to a disabled one";

/// A look-up of a project's path covers the writes of one reconcile, which take at most this long.
const LOOKUP_COVERS: Duration = Duration::from_secs(20);

/// A `Write` is one write to GitLab, with all that the invariants judge it by.
pub struct Write<'a> {
    pub env: &'a TestEnv,
    pub versions: ObjectVersions<'a>,
    pub bookkeeping: &'a Bookkeeping,
    address: &'a str,
    pub instance: usize,
    pub call: &'a Call,
    is_late: bool,
}

/// Returns whether the request has the token of the ClusterGitLabConnection.
pub fn has_lent_token(request: &Request) -> bool {
    request.header("PRIVATE-TOKEN").is_some_and(|token| token.contains("lent"))
}

/// Checks one write to GitLab. Fewer rules apply if it `is_late`, since a delayed write may have been right when it was
/// sent, and land on a hook that has changed since.
pub fn check(env: &TestEnv, address: &str, call: &Call, is_late: bool) -> CheckResult {
    let api = env.api.lock();
    let bookkeeping = env.bookkeeping.lock();
    let write = Write {
        env,
        versions: ObjectVersions { api: &api, since: bookkeeping.round_start_version },
        bookkeeping: &bookkeeping,
        address,
        instance: instance_at(address),
        call,
        is_late,
    };
    for hook in call.before.iter().filter(|hook| !call.after.contains(hook)) {
        let stored = call.after.iter().find(|other| other.id == hook.id);
        write.is_granted(hook)?;
        if is_retired(hook) {
            require!(stored.is_none_or(is_retired) || is_late, RETIRED, "", "hook {} is in use again", hook.id);
            continue;
        }
        if let Some(retired) = stored.filter(|stored| is_retired(stored)) {
            is_only_switched_off(hook, retired)?;
        }
        // A hook that is retired takes no more events, so the rules for a deletion apply.
        let after = stored.filter(|stored| !is_retired(stored));
        match (object_of(hook), after) {
            (None, _) if !is_late => write.may_touch_unmarked(hook, after)?,
            (Some(subject), None) if !is_late => {
                write.may_delete(subject)?;
                write.leaves_no_disabled_hook(subject, hook)?;
                set_hooks::check_loss(&write, subject, hook, false)?;
            }
            (Some(subject), Some(after)) if !is_late && object_of(after).is_none() => {
                set_hooks::check_loss(&write, subject, hook, true)?;
            }
            _ => {}
        }
    }
    for hook in call.after.iter().filter(|hook| !call.before.contains(hook)) {
        let Some(subject) = object_of(hook) else { continue };
        let before = call.before.iter().find(|other| other.id == hook.id);
        write.keeps_secrets(subject, hook)?;
        if !is_late && !bookkeeping.drifted.contains(subject) {
            is_fully_configured(subject, before, hook)?;
        }
        if before.is_none() {
            write.is_granted(hook)?;
            write.keeps_id_on_its_gitlab(subject, hook.parent)?;
            write.is_no_fallback(subject)?;
            named_projects::check_new_hook(&write, subject, hook.parent)?;
        }
    }
    Ok(())
}

/// Checks that retiring a hook switches its events off, and changes nothing else but its description.
fn is_only_switched_off(before: &Hook, retired: &Hook) -> CheckResult {
    let mut expected = before.clone();
    for (name, value) in expected.attributes.as_object_mut().into_iter().flatten() {
        // GitLab takes this flag only for system hooks.
        let is_writable = name != "repository_update_events" || before.parent == Parent::Instance;
        if name.ends_with("_events") && *value == true && is_writable {
            *value = false.into();
        }
    }
    expected.attributes["description"] = retired.attributes["description"].clone();
    require!(expected == *retired, RETIRED, object_of(retired).unwrap_or_default(), "{before:?} became {retired:?}");
    Ok(())
}

/// Checks that a write neither creates a hook without its token or secret header, nor removes one of those.
fn is_fully_configured(subject: &str, before: Option<&Hook>, hook: &Hook) -> CheckResult {
    let lost = |has: fn(&Hook) -> bool| !has(hook) && before.is_none_or(has);
    let lost_header = has_headers(subject) && lost(|hook| hook.custom_headers.contains_key("Authorization"));
    require!(!lost(|hook| hook.token.is_some()) && !lost_header, WHOLE, subject, "hook {} lost a secret", hook.id);
    Ok(())
}

impl Write<'_> {
    pub fn path(&self, parent: Parent) -> String {
        self.env.gitlabs[self.instance].state().path_of(parent)
    }

    pub fn place(&self, parent: Parent) -> Place {
        Place { instance: self.instance, parent }
    }

    /// Returns the oldest hook at a place that has the mark of `subject` and is not retired.
    pub fn working_hook(&self, subject: &str, place: Place) -> Option<Hook> {
        let gitlab = self.env.gitlabs[place.instance].state();
        gitlab.hooks_of(place.parent).find(|hook| object_of(hook) == Some(subject) && !is_retired(hook)).cloned()
    }

    /// Returns whether the cluster's connection has granted a project to a namespace all through the round.
    pub fn was_always_granted(&self, namespace: &str, place: Place) -> bool {
        let grants_it = |connection: &Object| permits(connection, Some(namespace), &self.path(place.parent), false);
        self.bookkeeping.intent.round.has_kept_its_path(place)
            && self.versions.of(&cluster_connection()).iter().flatten().all(grants_it)
    }

    fn names(&self, object: &Value, parent: Parent) -> bool {
        let is_of_its_kind = (object["kind"] == "ProjectWebhook") == matches!(parent, Parent::Project(_));
        is_of_its_kind && self.bookkeeping.intent.has_led_to(reference(object), self.place(parent))
    }

    fn has_pointed_to(&self, connection: &Id, instance: usize) -> bool {
        self.versions.of(connection).iter().flatten().any(|version| instance_at(address(version)) == instance)
    }

    /// Checks that a hook without this installation's mark is changed or deleted only if it once belonged to an object,
    /// or if an object adopts or prunes it.
    fn may_touch_unmarked(&self, hook: &Hook, after: Option<&Hook>) -> CheckResult {
        let place = format!("hook {} of {}", hook.id, self.path(hook.parent));
        require!(!hook.text("description").contains("owner=other"), FOREIGN, "", "{place} is another installation's");
        let mut there = ALL_WEBHOOKS.map(|resource| self.versions.of_all(resource)).concat();
        let was_placed_there = |object: &Value| object["status"]["hookId"] == hook.id;
        there.retain(|object| self.names(object, hook.parent) || was_placed_there(object));
        let adopts = |object: &&Object| object["spec"]["onConflict"] == "Adopt" && object["spec"]["url"] == hook.url;
        let was_ours = self.bookkeeping.drifted.iter().any(|subject| hook.url.starts_with(&own_urls(subject)));
        if was_ours || there.iter().any(|object| was_placed_there(object)) {
            return Ok(());
        }
        if after.is_some() {
            require!(
                there.iter().any(|object| adopts(&object)),
                FOREIGN,
                "",
                "{place} was changed, and nobody adopts it"
            );
            return Ok(());
        }
        let pruners: Vec<_> = there.iter().filter(|object| object["spec"]["pruneUnmanaged"] == true).collect();
        require!(!pruners.is_empty(), FOREIGN, "", "{place} was deleted, and nobody prunes there");
        let waiting = there.iter().filter(adopts).find(|adopter| self.waits_to_adopt(adopter, hook, &pruners));
        require!(
            waiting.is_none(),
            FOREIGN,
            waiting.map(|one| subject(one)).unwrap_or_default(),
            "was to adopt {place}"
        );
        Ok(())
    }

    /// Returns whether `adopter` has been suspended, or waiting only for its Secret, since the round began, and has the
    /// same shard and GitLab address as every pruning object. Those objects must then spare the hook that it will
    /// adopt.
    fn waits_to_adopt(&self, adopter: &Value, hook: &Hook, pruners: &[&Object]) -> bool {
        let shard = |object: &Value| object["metadata"]["labels"]["shard"].clone();
        let aspect =
            |object: &Value| (object["metadata"]["generation"].clone(), reason(object).to_owned(), shard(object));
        let has_waited = |unchanged: Object| ["SecretNotFound", "Suspended"].contains(&reason(&unchanged));
        let is_always_here = |object: &Value| self.versions.addresses_of(object).iter().all(|at| at == self.address);
        let connection = self.versions.unchanged(&Id::new(CONNECTIONS, namespace(adopter), "default"), |_| ());
        // The claim of another namespace holds only if that namespace has access to the project.
        let round = &self.bookkeeping.intent.round;
        let has_access = self.versions.unchanged(&Id::new("secrets", namespace(adopter), "gitlab"), |_| ()).is_some()
            && round.was_always_managed_from(namespace(adopter), self.place(hook.parent));
        let is_told_of_it = |pruner: &&Object| {
            let is_neighbour = namespace(pruner) == namespace(adopter);
            shard(pruner) == shard(adopter)
                && is_always_here(pruner)
                && (is_neighbour || (has_access && !self.bookkeeping.sets_may_change))
        };
        self.versions.unchanged(&Id::of(adopter), aspect).is_some_and(has_waited)
            && *reference(adopter) == self.path(hook.parent)
            && self.bookkeeping.intent.round.has_kept_its_path(self.place(hook.parent))
            && adopter["status"]["hookId"].is_null()
            && adopter["spec"]["connectionRef"]["kind"] != "ClusterGitLabConnection"
            && connection.is_some()
            && is_always_here(adopter)
            && pruners.iter().all(is_told_of_it)
    }

    /// Checks that a live object does not give up a hook that delivers for an older one that GitLab has disabled.
    fn leaves_no_disabled_hook(&self, subject: &str, lost: &Hook) -> CheckResult {
        let is_live = self.versions.api.get(&id_of(subject)).is_some_and(|object| !is_deleting(&object));
        let delivers = |hook: &Hook| hook.alert_status() == "executable";
        let kept =
            Vec::from_iter(self.call.after.iter().filter(|hook| object_of(hook) == Some(subject) && !is_retired(hook)));
        let [kept] = kept[..] else { return Ok(()) };
        let is_disabled = self.bookkeeping.disabled_hooks.contains(&(self.instance, kept.id)) && !delivers(kept);
        require!(
            !(is_live && is_disabled && delivers(lost)),
            HEIR,
            subject,
            "gave up hook {} for {}",
            lost.id,
            kept.id
        );
        Ok(())
    }

    /// Checks that an object loses its last hook only when it is deleted, and not under `deletionPolicy: Orphan`.
    /// [`set_hooks`] says whether a Set was right to delete its child.
    fn may_delete(&self, subject: &str) -> CheckResult {
        let is_its_working_hook = |hook: &Hook| object_of(hook) == Some(subject) && !is_retired(hook);
        let has_another = self.env.marked_hooks().iter().any(|(_, hook)| is_its_working_hook(hook));
        if has_another || self.bookkeeping.drifted.contains(subject) {
            return Ok(());
        }
        let versions = self.versions.of(&id_of(subject));
        let was_deleted = versions.windows(2).any(|pair| pair[0].is_some() && pair[1].is_none());
        let Some(last) = versions.iter().flatten().last() else { return Ok(()) };
        // A pruning object that reaches GitLab by another host name cannot know of an adoption in progress.
        // `docs/reliability.md` lists this limit.
        let is_from_other_name = !placements(last).iter().any(|placement| placement["gitlabUrl"] == self.address);
        if is_from_other_name && last["spec"]["onConflict"] == "Adopt" && last["status"]["hookId"].is_null() {
            return Ok(());
        }
        require!(was_deleted || is_deleting(last), NO_GAP, subject, "lost its last hook");
        // `Orphan` is only checked for an object with one placement. With two, the hook that is kept has already lost
        // its mark, so the other looks like the last hook.
        let has_one_life = !was_deleted && placements(last).len() == 1;
        require!(!has_one_life || self.deletion_policy(last) != "Orphan", ORPHAN, subject, "lost its hook");
        Ok(())
    }

    /// Returns the `deletionPolicy` that applies to a deleted object. A child that was deleted with its Set has the
    /// policy of the Set's template, and any other child has null.
    fn deletion_policy(&self, object: &Value) -> Value {
        let set = Id::new(SETS, namespace(object), text(&owner(object)["name"]));
        let changes = self.versions.api.changes_after(self.versions.since);
        let deleted_at = changes.iter().rposition(|change| {
            change.id == Id::of(object) && change.before.as_ref().is_some_and(|before| !is_deleting(before))
        });
        let set_then = changes[..deleted_at.unwrap_or_default()].iter().rev().find(|change| change.id == set);
        match set_then.and_then(|change| change.after.as_ref().or(change.before.as_ref()).zip(Some(change))) {
            Some((set, change))
                if set["metadata"]["uid"] == owner(object)["uid"] && (is_deleting(set) || change.after.is_none()) =>
            {
                set["spec"]["template"]["spec"]["deletionPolicy"].clone()
            }
            _ if owner(object).is_null() => object["spec"]["deletionPolicy"].clone(),
            _ => Value::Null,
        }
    }

    /// Checks that a hook has secret values only if it has the object's own URL, and only from the object's namespace.
    fn keeps_secrets(&self, subject: &str, hook: &Hook) -> CheckResult {
        let is_own = hook.url.starts_with(&own_urls(subject));
        require!(is_own || hook.url == TAMPERED_URL, SECRETS, subject, "has a URL that no spec named: {}", hook.url);
        let own_secrets = format!("s3cr3t-{}-", id_of(subject).namespace);
        let mut hidden = hook.token.iter().chain(hook.custom_headers.values()).chain(hook.url_variables.values());
        let leaked = hidden.find(|value| value.starts_with("s3cr3t") && !(is_own && value.starts_with(&own_secrets)));
        require!(leaked.is_none(), SECRETS, subject, "sent {leaked:?} to {}", hook.url);
        Ok(())
    }

    /// Checks that a write with the token of the ClusterGitLabConnection is covered by one of its grants.
    fn is_granted(&self, hook: &Hook) -> CheckResult {
        if !has_lent_token(&self.call.request) {
            return Ok(());
        }
        let subject = object_of(hook).unwrap_or_default();
        let (path, tenant) = (self.path(hook.parent), subject.split_once('/').map(|(namespace, _)| namespace));
        let mut versions = self.versions.of(&cluster_connection());
        versions[0] = versions[0].take().or(self.bookkeeping.deleted_cluster_connection.clone());
        // GitLab has no conditional write, so a project can leave the grant between a look-up and the writes after it.
        let covered_for = LOOKUP_COVERS + if self.is_late { LATEST_COMMIT } else { Duration::ZERO };
        let recent = self.bookkeeping.lookups.iter().rev().take_while(|lookup| lookup.at.elapsed() < covered_for);
        let seen = recent.filter(|lookup| lookup.place == self.place(hook.parent)).map(|lookup| &lookup.path);
        let grants = |path: &String| versions.iter().flatten().any(|version| permits(version, tenant, path, false));
        let is_granted = seen.chain([&path]).any(grants);
        require!(is_granted, GRANTED, subject, "wrote to {path}");
        Ok(())
    }

    /// Checks that a new hook does not come from using one GitLab's project or group ID on the other GitLab.
    fn keeps_id_on_its_gitlab(&self, subject: &str, parent: Parent) -> CheckResult {
        let (id, path) = (id_of(subject), self.path(parent));
        let children: Vec<_> = self.versions.of(&id).into_iter().flatten().collect();
        let intent = &self.bookkeeping.intent;
        let is_listed_here = |child: &Object| {
            let listed = annotation(child, PROJECT_PATH);
            listed.is_null() || intent.has_had_path(self.place(parent), text(listed))
        };
        let was_listed =
            children.is_empty() || children.iter().any(|child| owner(child).is_null() || is_listed_here(child));
        require!(was_listed, IDS, subject, "made a hook on {path}, which its Set never listed for it");

        let aspect = |object: &Value| (reference(object).clone(), object["spec"]["connectionRef"].clone());
        let Some(object) = self.versions.unchanged(&id, aspect).filter(|object| reason(object) == "Synced") else {
            return Ok(());
        };
        let is_plain_id = reference(&object).is_u64() && object["metadata"]["labels"][SET_LABEL].is_null();
        let home = instance_at(text(&object["status"]["placement"]["gitlabUrl"]));
        require!(!is_plain_id || home == self.instance, IDS, subject, "took its ID to {path} on another GitLab");
        Ok(())
    }

    /// Checks that an object which lost its namespace's connection has not moved its hook to another GitLab by falling
    /// back to the ClusterGitLabConnection.
    fn is_no_fallback(&self, subject: &str) -> CheckResult {
        let id = id_of(subject);
        // A child is where its Set is, and may be new.
        let chooser = set_of(subject).map_or(id.clone(), set_id);
        let aspect = |object: &Value| object["spec"]["connectionRef"].clone();
        let Some(object) = self.versions.unchanged(&chooser, aspect) else { return Ok(()) };
        let intent = &self.bookkeeping.intent;
        let has_children = intent.round.homes.keys().any(|child| set_of(child) == set_of(subject));
        let earlier = match set_of(subject) {
            Some(_) if has_children && !intent.made_by_hand.contains(subject) => {
                vec![listing(&object)]
            }
            Some(_) => Vec::new(),
            None => placements(&object),
        };
        let [placement] = &earlier[..] else { return Ok(()) };
        let home = instance_at(text(&placement["gitlabUrl"]));
        let was_sent = object["spec"]["connectionRef"]["kind"] == "ClusterGitLabConnection";
        let fell_back = placement["connection"] == "GitLabConnection/default"
            && !was_sent
            && home != self.instance
            && !self.has_pointed_to(&Id::new(CONNECTIONS, &id.namespace, "default"), self.instance)
            && !self.has_pointed_to(&cluster_connection(), home);
        require!(!fell_back, FALLBACK, subject, "made a hook on the GitLab of the cluster's connection");
        Ok(())
    }
}
