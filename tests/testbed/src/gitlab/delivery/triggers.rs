//! What causes a delivery: a test or a resend.

use super::attempt::Delivery;
use super::payloads::{self, system_sample};
use crate::gitlab::params::declared;
use crate::gitlab::replies::{error, message, no_record};
use crate::gitlab::{Hook, Parent, Reply, Settings, State, User};

/// Simulated projects have commits and nothing else.
#[derive(Clone, Copy)]
enum Sample {
    /// With the name of its event.
    Available(&'static str),
    /// With what the project would need.
    Missing(&'static str),
    Untestable,
}

const TRIGGERS: &[(&str, Sample)] = &[
    ("push", Sample::Available("Push Hook")),
    ("tag_push", Sample::Available("Tag Push Hook")),
    ("resource_access_token", Sample::Available("Resource Access Token Hook")),
    ("resource_deploy_token", Sample::Available("Resource Deploy Token Hook")),
    ("issues", Sample::Missing("the project has issues")),
    ("confidential_issues", Sample::Missing("the project has issues")),
    ("note", Sample::Missing("the project has notes")),
    ("emoji", Sample::Missing("the project has notes")),
    ("merge_requests", Sample::Missing("the project has merge requests")),
    ("job", Sample::Missing("the project has CI jobs")),
    ("pipeline", Sample::Missing("the project has CI pipelines")),
    ("releases", Sample::Missing("the project has releases")),
    ("milestone", Sample::Available("Milestone Hook")),
    ("vulnerability", Sample::Missing("the project has vulnerabilities")),
    ("wiki_page", Sample::Missing("the wiki is enabled and has pages")),
    ("confidential_note", Sample::Untestable),
    ("deployment", Sample::Untestable),
    ("feature_flag", Sample::Untestable),
];

/// One that the test endpoint takes.
pub struct Trigger(&'static str, Sample);

impl Trigger {
    pub fn parse(text: &str, settings: &Settings) -> Result<Self, Reply> {
        let is_declared = declared(settings.version, Parent::Project(0)).any(|(flag, _)| flag == text)
            && (settings.enterprise || text != "vulnerability_events");
        let known = TRIGGERS.iter().find(|(name, _)| is_declared && text.strip_suffix("_events") == Some(name));
        known.map(|(name, sample)| Self(name, *sample)).ok_or_else(|| error(400, "trigger does not have a valid value"))
    }
}

pub fn of_system_hook_test(state: &State, hook: &Hook) -> Result<Delivery, Reply> {
    // The reply is the sample, whatever becomes of the delivery.
    require_no_silent_mode(&state.settings).map_err(|_| Reply::json(201, system_sample()))?;
    Ok(Delivery::new(hook.clone(), "System Hook".into(), system_sample()))
}

/// A group's hook is tested with the group's first project that has commits.
pub fn of_test(state: &State, hook: Hook, Trigger(name, sample): Trigger, user: &User) -> Result<Delivery, Reply> {
    let within = state.path_of(hook.parent) + "/";
    let project = match hook.parent {
        Parent::Project(id) => state.projects.get(&id),
        _ => state.all_projects().find(|project| project.path.starts_with(&within) && !project.repository.is_empty()),
    };
    let project = project.ok_or_else(|| message(422, "Ensure the group has a project with commits."))?;
    match sample {
        Sample::Available(event) => {
            require_no_silent_mode(&state.settings)?;
            // The sample of a tag push is that of a push to a branch.
            let kind = if name == "tag_push" { "push" } else { name };
            Ok(Delivery::new(hook, event.into(), payloads::sample(state, project, user, kind)))
        }
        Sample::Missing(need) => Err(message(422, format!("Ensure {need}."))),
        Sample::Untestable => Err(message(422, "Testing not available for this hook")),
    }
}

fn require_no_silent_mode(settings: &Settings) -> Result<(), Reply> {
    if settings.silent_mode { Err(message(422, "Silent mode enabled")) } else { Ok(()) }
}

pub fn of_resend(state: &State, hook: Hook, event: &str) -> Result<Delivery, Reply> {
    let mut log = state.logs.get(&hook.id).into_iter().flatten();
    let entry = log.find(|entry| entry.id.to_string() == event).ok_or_else(no_record)?;
    if entry.effective_url != hook.effective_url() {
        return Err(message(422, "The hook URL has changed. This log entry cannot be retried."));
    }
    require_no_silent_mode(&state.settings)?;
    if !hook.is_executable(&state.settings) {
        return Err(message(422, "Hook disabled"));
    }
    let (payload, idempotency_key) = (entry.rendered["request_data"].clone(), entry.idempotency_key.clone());
    Ok(Delivery { hook, event: entry.event.clone(), payload, idempotency_key })
}
