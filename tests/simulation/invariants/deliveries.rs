//! This invariant follows events through GitLab's queue, which is always less than the drain period behind. An event
//! that happens while a webhook has a working hook must arrive at least once, and with its secrets.

use std::collections::{BTreeMap, BTreeSet};

use testbed::api_server::{Object, is_deleting};
use testbed::gitlab::{Call, Event, Hook, JobOutcome, Parent};

use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::{ObjectVersions, id_of};
use crate::simulation::test_env::{TestEnv, instance_at, is_retired, object_of};
use crate::simulation::workload::manifests::{has_headers, own_urls};

const ARRIVES: &str = "every event arrives";
const WHOLE: &str = "every delivery is whole";

/// Causes a push and a tag push in a project whose events reach the hooks of `parent`, and notes which webhooks must
/// hear of them.
pub fn cause_events(env: &TestEnv, instance: usize, parent: Parent) {
    let Some(project) = project_below(env, instance, parent) else { return };
    let mut working = BTreeMap::<String, Vec<(usize, Hook)>>::new();
    for (on, hook) in env.marked_hooks().into_iter().filter(|(_, hook)| !is_retired(hook)) {
        working.entry(object_of(&hook).unwrap_or_default().into()).or_default().push((on, hook));
    }
    for kind in ["push", "tag_push"] {
        let queued = env.gitlabs[instance].queue_event(&project, Event::of(kind, "commit"));
        env.bookkeeping.lock().fired_hooks.extend(queued.hooks.iter().map(|hook| (instance, queued.event, *hook)));
        for (subject, hooks) in &working {
            // While a webhook has two hooks, an event that fires only one of them is of a project or a kind that one of
            // its two specs does not ask for.
            let is_fired = |(on, hook): &(usize, Hook)| *on == instance && queued.hooks.contains(&hook.id);
            if hooks.iter().all(is_fired) && hooks.iter().all(|(_, hook)| is_whole(subject, hook)) {
                let waiting = BTreeSet::from_iter(hooks.iter().map(|(_, hook)| hook.id));
                env.bookkeeping.lock().awaited_events.insert((instance, queued.event, subject.clone()), waiting);
            }
        }
    }
}

fn project_below(env: &TestEnv, instance: usize, parent: Parent) -> Option<String> {
    let gitlab = env.gitlabs[instance].state();
    let prefix = match parent {
        Parent::Project(_) => return Some(gitlab.path_of(parent)),
        Parent::Group(_) => gitlab.path_of(parent) + "/",
        Parent::Instance => String::new(),
    };
    gitlab.all_projects().map(|project| project.path.clone()).find(|path| path.starts_with(&prefix))
}

fn is_whole(subject: &str, hook: &Hook) -> bool {
    let has_its_header = !has_headers(subject) || hook.custom_headers.contains_key("Authorization");
    let has_its_url = hook.effective_url().is_some_and(|url| url.starts_with(&own_urls(subject)));
    hook.token.is_some() && has_its_header && has_its_url
}

/// Notes each hook that the operator has deleted in `call` although the hook's object was never deleted. Only such a
/// deletion is to blame for a lost event, since a hook goes at once with its object.
pub fn note_deletions(env: &TestEnv, address: &str, call: &Call) {
    let instance = instance_at(address);
    let api = env.api.lock();
    let mut bookkeeping = env.bookkeeping.lock();
    let versions = ObjectVersions { api: &api, since: bookkeeping.round_start_version };
    for hook in call.before.iter().filter(|hook| !call.after.iter().any(|other| other.id == hook.id)) {
        let Some(subject) = object_of(hook) else { continue };
        // Through another host name, a pruning object cannot know whose a hook without a mark is, and may have read it
        // just before the mark came back. `docs/reliability.md` lists this limit.
        let is_elsewhere = |object: Object| object["status"]["placement"]["gitlabUrl"] != address;
        if bookkeeping.unmarked_by_hand.contains(&(instance, hook.id))
            && api.get(&id_of(subject)).is_some_and(is_elsewhere)
        {
            continue;
        }
        let mut history = versions.of(&id_of(subject)).into_iter().skip_while(Option::is_none).peekable();
        if history.peek().is_some() && history.all(|version| version.is_some_and(|object| !is_deleting(&object))) {
            bookkeeping.deleted_under_live_objects.insert((instance, hook.id));
        }
    }
}

/// Checks the deliveries that GitLab has made or dropped since the last call.
pub fn check(env: &TestEnv) -> CheckResult {
    let mut bookkeeping = env.bookkeeping.lock();
    for (instance, gitlab) in env.gitlabs.iter().enumerate() {
        for job in gitlab.take_finished_jobs() {
            let mut awaited = bookkeeping.awaited_events.iter();
            let found = awaited
                .find(|((on, event, _), hooks)| *on == instance && *event == job.event && hooks.contains(&job.hook));
            let Some((key, _)) = found else { continue };
            let key = key.clone();
            let subject = &key.2;
            let mut other_hooks = bookkeeping.awaited_events.remove(&key).unwrap_or_default();
            other_hooks.remove(&job.hook);
            match job.outcome {
                JobOutcome::Sent(sent) => {
                    let is_changed_by_others = bookkeeping.drifted.contains(subject);
                    let is_right = is_changed_by_others || is_whole(subject, &sent.hook);
                    require!(is_right, WHOLE, subject, "delivered through {:?}", sent.hook);
                }
                JobOutcome::HookGone if bookkeeping.deleted_under_live_objects.contains(&(instance, job.hook)) => {
                    // An heir's event also arrives through a hook that it has inherited since.
                    let has_had_it = |(on, hook): &(usize, Hook)| {
                        let was_fired = bookkeeping.fired_hooks.contains(&(instance, job.event, hook.id));
                        *on == instance && object_of(hook) == Some(subject) && was_fired
                    };
                    let arrives = !other_hooks.is_empty() || env.marked_hooks().iter().any(has_had_it);
                    require!(arrives, ARRIVES, subject, "lost a {} with hook {}", job.kind, job.hook);
                    bookkeeping.awaited_events.insert(key, other_hooks);
                }
                JobOutcome::HookGone | JobOutcome::HookDisabled => {}
            }
        }
    }
    Ok(())
}
