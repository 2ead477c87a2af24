//! What `plan`, `apply` and `delete` print. The JSON form is a public interface.

use std::collections::BTreeMap;
use std::process::ExitCode;

use serde::Serialize;
use serde_json::{Value, json};
use strum::{Display, EnumIter, IntoEnumIterator};

use super::field_diff;
use super::input_hook::{HookParent, InputHook, Mode};
use crate::api::{DeletionPolicy, ProjectWebhookSetSpec};
use crate::cli::args::input::InvalidInput;
use crate::cli::output::{self, DIM, Format, GREEN, RED, YELLOW, line};
use crate::credentials::masked_url;
use crate::engine::{Action, Change, Field, Operation, Plan, Surplus, SyncError};
use crate::gitlab::{Hook, HookScope, Redactor};
use crate::manifest::Resource;
use crate::text::shown;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Display, EnumIter)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Verb {
    Create,
    Update,
    Replace,
    Delete,
    #[default]
    Unchanged,
    Suspended,
    Failed,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    kind: String,
    /// `namespace/name`.
    object: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    project: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
    action: Verb,
    #[serde(skip_serializing_if = "Option::is_none")]
    hook_id: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    why: Option<&'static str>,
    changes: Vec<Change>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hidden_values_compared: Option<bool>,
    /// Which were not, and why.
    #[serde(skip)]
    uncompared: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<EntryError>,
}

#[derive(Serialize)]
struct EntryError {
    reason: &'static str,
    message: String,
}

impl Entry {
    fn about(item: &InputHook, action: Verb) -> Self {
        Self::at(&item.parent, action)
    }

    fn at(parent: &HookParent, action: Verb) -> Self {
        let if_is = |scope| (parent.target.scope == scope).then(|| parent.shown_as.clone());
        let (kind, object) = (parent.kind().to_string(), parent.named_by.clone());
        Self {
            kind,
            object,
            project: if_is(HookScope::Project),
            group: if_is(HookScope::Group),
            action,
            ..Self::default()
        }
    }

    pub fn with_error(self, error: Option<SyncError>) -> Self {
        let failure = error.map(|error| EntryError { reason: error.reason.into(), message: error.message });
        Self { action: if failure.is_some() { Verb::Failed } else { self.action }, error: failure, ..self }
    }

    pub fn of_suspended(item: &InputHook) -> Self {
        Self::about(item, Verb::Suspended)
    }

    pub fn of_failure(parent: &HookParent, error: SyncError) -> Self {
        Self::at(parent, Verb::Failed).with_error(Some(error))
    }

    pub fn of_interrupted(parent: &HookParent, mode: Mode) -> Self {
        let message =
            if mode == Mode::Write { "interrupted, so it may or may not have been written" } else { "interrupted" };
        Self {
            error: Some(EntryError { reason: "Interrupted", message: message.into() }),
            ..Self::at(parent, Verb::Failed)
        }
    }

    pub fn of_gone(parent: &HookParent) -> Self {
        Self { why: Some("it has no hook"), ..Self::at(parent, Verb::Unchanged) }
    }

    pub fn of_unlisted_set(set: &Resource<ProjectWebhookSetSpec>, error: Option<SyncError>) -> Self {
        let (kind, object) = (set.kind.to_string(), format!("{}/{}", set.namespace, set.name));
        let group = set.spec.projects.group().map(ToString::to_string);
        Self { kind, object, group, action: Verb::Suspended, ..Self::default() }.with_error(error)
    }

    pub fn of_unresolved(set: &Resource<ProjectWebhookSetSpec>, path: String, error: SyncError) -> Self {
        Self { project: Some(path), ..Self::of_unlisted_set(set, Some(error)) }
    }

    pub fn of_removal(
        parent: &HookParent,
        object: &str,
        hook: &Hook,
        policy: DeletionPolicy,
        why: Option<&'static str>,
    ) -> Self {
        let entry = match policy {
            DeletionPolicy::Delete => Self::deletion(parent, &Redactor::default(), hook, why),
            DeletionPolicy::Orphan => Self {
                hook_id: Some(hook.id),
                why,
                changes: vec![Change { field: Field::Mark, operation: Operation::Remove, from: None, to: None }],
                ..Self::at(parent, Verb::Update)
            },
        };
        Self { object: object.into(), ..entry }
    }

    fn deletion(parent: &HookParent, secrets: &Redactor, hook: &Hook, why: Option<&'static str>) -> Self {
        let url = Change { field: Field::Url, operation: Operation::Remove, from: Some(hook.url.clone()), to: None };
        Self { hook_id: Some(hook.id), why, changes: vec![masked(secrets, &url)], ..Self::at(parent, Verb::Delete) }
    }

    /// The hook itself, then one entry for each other hook that the plan deletes.
    pub fn of_plan(item: &InputHook, hook_id: Option<u64>, plan: &Plan, observed: &[Hook]) -> Vec<Self> {
        let (action, why) = match plan.action {
            Action::Keep { .. } => (Verb::Unchanged, None),
            Action::Create => (Verb::Create, None),
            Action::Update { .. } => (Verb::Update, plan.adopts.then_some("it is adopted")),
            Action::Replace { why, .. } => (Verb::Replace, Some(why)),
        };
        // Somebody may have copied a credential from a URL into another field.
        let mut secrets = item.desired.redactor.clone();
        observed.iter().for_each(|hook| secrets.add_credentials_in(&hook.url));
        let own = Self {
            hook_id,
            why,
            changes: plan.changes.iter().map(|change| masked(&secrets, change)).collect(),
            hidden_values_compared: Some(plan.compared_hidden),
            uncompared: (!plan.compared_hidden).then(|| uncompared(item)),
            ..Self::about(item, action)
        };
        let surplus = plan.surplus.iter().filter_map(|(id, surplus)| {
            let why = if *surplus == Surplus::Duplicate {
                "it is a second hook with this mark"
            } else {
                "it has no mark, and pruneUnmanaged is set"
            };
            Some(Self::deletion(&item.parent, &secrets, observed.iter().find(|hook| hook.id == *id)?, Some(why)))
        });
        [own.with_error(plan.unsupported_error())].into_iter().chain(surplus).collect()
    }

    pub fn failed(&self) -> bool {
        self.action == Verb::Failed
    }

    pub fn is_change(&self) -> bool {
        self.action < Verb::Unchanged
    }

    /// Nothing that could be compared differs, and something could not be.
    fn is_unknown(&self, mode: Mode) -> bool {
        mode == Mode::Preview && self.action == Verb::Unchanged && self.uncompared.is_some()
    }

    fn title(&self) -> String {
        let parent = self.project.as_ref().or(self.group.as_ref()).map(|parent| format!(" on {parent}"));
        format!("{} {}{}", self.kind, self.object, parent.unwrap_or_default())
    }

    fn render(&self, mode: Mode) -> String {
        let uncompared = self.uncompared.as_ref().filter(|_| mode == Mode::Preview);
        let (style, sign) = match self.action {
            Verb::Create => (GREEN, "+"),
            Verb::Update => (YELLOW, "~"),
            Verb::Replace => (YELLOW, "±"),
            Verb::Delete => (RED, "-"),
            Verb::Unchanged if uncompared.is_none() && self.why.is_none() => return String::new(),
            Verb::Unchanged if self.is_unknown(mode) => (DIM, "?"),
            Verb::Unchanged | Verb::Suspended => (DIM, "="),
            Verb::Failed if self.changes.is_empty() => return String::new(),
            Verb::Failed => (RED, "!"),
        };
        let hook = self.hook_id.map(|id| format!(" (hook {id})")).unwrap_or_default();
        let why = self.why.map(|why| format!(", because {why}")).unwrap_or_default();
        let verb = if self.is_unknown(mode) { "unknown".into() } else { self.action.to_string() };
        let mut text = line(style.bold(), &format!("{sign} {verb} {}{hook}{why}", self.title()));
        text.extend(self.changes.iter().map(field_diff::render));
        text.extend(uncompared.map(|what| line(DIM, &format!("    ? hidden values were not compared: {what}"))));
        text
    }
}

fn uncompared(InputHook { desired, .. }: &InputHook) -> String {
    match desired.hidden_fields(true).join(", ") {
        unknown if unknown.is_empty() => {
            format!("{}, since the mark was not made with this token", desired.hidden_fields(false).join(", "))
        }
        unknown => format!("at least {unknown}, since what holds it is absent or encrypted"),
    }
}

fn masked(secrets: &Redactor, change: &Change) -> Change {
    let mask = |text: &String| secrets.hide(&if change.field == Field::Url { masked_url(text) } else { text.clone() });
    Change { from: change.from.as_ref().map(mask), to: change.to.as_ref().map(mask), ..change.clone() }
}

fn document(entries: &[Entry]) -> Value {
    let summary = BTreeMap::from_iter(
        Verb::iter().map(|verb| (verb, entries.iter().filter(|entry| entry.action == verb).count())),
    );
    json!({"hooks": entries, "summary": summary})
}

pub fn print(entries: &[Entry], mode: Mode, format: Format) -> anyhow::Result<()> {
    match format {
        Format::Text => output::print(&entries.iter().map(|entry| entry.render(mode)).collect::<String>())?,
        Format::Json => output::print_json(&document(entries))?,
    }
    for (entry, failure) in entries.iter().filter_map(|entry| Some((entry, entry.error.as_ref()?))) {
        output::error(&format!("{}: {}", entry.title(), failure.message));
    }
    let count = |verb| entries.iter().filter(|entry| entry.action == verb && !entry.is_unknown(mode)).count();
    let counts = Verb::iter().filter(|verb| count(*verb) > 0).map(|verb| match mode {
        _ if verb >= Verb::Unchanged => format!("{} {verb}", count(verb)),
        Mode::Preview => format!("{} to {verb}", count(verb)),
        Mode::Write => format!("{} {verb}d", count(verb)),
    });
    let in_doubt = entries.iter().filter(|entry| entry.is_unknown(mode)).count();
    let counts =
        Vec::from_iter(counts.chain((in_doubt > 0).then(|| format!("{in_doubt} not fully compared")))).join(", ");
    let counts = if entries.is_empty() { "no project matches" } else { &counts };
    output::note(&format!("{}: {counts}.", if mode == Mode::Write { "Applied" } else { "Plan" }));
    Ok(())
}

/// So that JSON output is a document even when nothing could be begun.
pub fn print_json_on_error(format: Format, result: anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
    if let (Format::Json, Err(error)) = (format, &result) {
        let mut document = document(&[]);
        document["errors"] = errors_in(error).into();
        output::print_json(&document)?;
    }
    result
}

/// Each has a `message`, and if it is in the input a `file`, and a `line` unless it is of the whole file.
pub fn errors_in(error: &anyhow::Error) -> Vec<Value> {
    let Some(InvalidInput(errors)) = error.downcast_ref() else {
        return vec![json!({"message": shown(&format!("{error:#}"))})];
    };
    let described = errors.iter().map(|fault| {
        let mut described = json!({"file": *fault.location.file, "message": shown(&fault.message)});
        if fault.location.line > 0 {
            described["line"] = fault.location.line.into();
        }
        described
    });
    described.collect()
}
