//! Builds and prints the report of `plan`, `apply` and `delete`, as text or JSON. The JSON form is a public interface.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anstyle::Style;
use serde::Serialize;
use serde_json::{Value, json};
use strum::{Display, EnumIter, IntoEnumIterator};

use super::equal_changes::{self, Group, Placeholder, with_placeholders};
use super::field_diff;
use super::input_hook::{HookParent, InputHook, Mode};
use crate::api::{DeletionPolicy, Kind, ProjectWebhookSetSpec};
use crate::cli::args::input::InvalidInput;
use crate::cli::output::{self, DIM, Format, GREEN, RED, YELLOW, line};
use crate::credentials::masked_url;
use crate::discovery;
use crate::engine::{Action, Change, Field, Operation, Plan, Surplus, SyncError, is_retired};
use crate::gitlab::{Hook, HookScope, Redactor};
use crate::manifest::{ManifestError, Resource};
use crate::sanitize_text::sanitized;

/// Of the hooks that share a change, the text report names this many.
const MAX_NAMED_IN_GROUP: usize = 10;

/// A `Verb` is what happened, or would happen, to a hook. The order of the variants matters: those before `Unchanged`
/// count as changes, and the summary is printed in this order.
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

/// An `Entry` is one item of the report of `plan`, `apply` or `delete`. It is about one hook, or about a Set whose
/// projects were not listed.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    kind: String,
    /// The object that the report entry is about is given as `namespace/name`.
    object: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    project: Option<String>,
    #[serde(skip)]
    project_name: Option<String>,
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
    /// This text says which of the hook's secret values, such as its token, could not be compared with the manifest's,
    /// and why. Only the text report shows it.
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
    fn new(parent: &HookParent, action: Verb) -> Self {
        let name_if = |scope| (parent.target.scope == scope).then(|| parent.shown_as.clone());
        Self {
            kind: parent.kind().to_string(),
            object: parent.named_by.clone(),
            project: name_if(HookScope::Project),
            group: name_if(HookScope::Group),
            action,
            ..Self::default()
        }
    }

    /// Marks the report entry as failed if there is an error. It keeps its changes, to show what was attempted.
    pub fn with_error(mut self, error: Option<SyncError>) -> Self {
        if let Some(error) = error {
            self.action = Verb::Failed;
            self.error = Some(EntryError { reason: error.reason.into(), message: error.message });
        }
        self
    }

    pub fn of_suspended(item: &InputHook) -> Self {
        Self::new(&item.parent, Verb::Suspended)
    }

    pub fn of_failure(parent: &HookParent, error: SyncError) -> Self {
        Self::new(parent, Verb::Failed).with_error(Some(error))
    }

    /// Returns the report entry for work that was in progress when a signal stopped the command.
    pub fn of_interrupted(parent: &HookParent, mode: Mode) -> Self {
        let message = match mode {
            Mode::Write => "interrupted, so it may or may not have been written",
            Mode::Preview => "interrupted",
        };
        let error = EntryError { reason: "Interrupted", message: message.into() };
        Self { error: Some(error), ..Self::new(parent, Verb::Failed) }
    }

    /// Returns the report entry for an object whose hook `delete` found to be gone already.
    pub fn of_gone(parent: &HookParent) -> Self {
        Self { why: Some("it has no hook"), ..Self::new(parent, Verb::Unchanged) }
    }

    pub fn of_suspended_set(set: &Resource<ProjectWebhookSetSpec>) -> Self {
        Self {
            kind: set.kind.to_string(),
            object: format!("{}/{}", set.namespace, set.name),
            group: set.spec.projects.group().map(ToString::to_string),
            action: Verb::Suspended,
            ..Self::default()
        }
    }

    /// Returns the report entry for a Set whose projects could not be read from GitLab.
    pub fn of_failed_set(set: &Resource<ProjectWebhookSetSpec>, error: SyncError) -> Self {
        Self::of_suspended_set(set).with_error(Some(error))
    }

    /// Returns the report entry for a repository that a Set takes from Argo CD or Flux with `deployedBy`, and that
    /// could not be resolved to a GitLab project.
    pub fn of_unresolved(set: &Resource<ProjectWebhookSetSpec>, path: String, error: SyncError) -> Self {
        Self { project: Some(path), ..Self::of_failed_set(set, error) }
    }

    /// Returns the report entry for a hook of `object` that is deleted or orphaned. Orphaning is shown as an update
    /// that removes the ownership mark from the hook's description.
    pub fn of_removal(
        parent: &HookParent,
        object: &str,
        hook: &Hook,
        policy: DeletionPolicy,
        why: Option<&'static str>,
    ) -> Self {
        let entry = match policy {
            DeletionPolicy::Delete => Self::of_deletion(parent, &Redactor::default(), hook, why),
            DeletionPolicy::Orphan => Self {
                hook_id: Some(hook.id),
                why,
                changes: vec![Change { field: Field::Mark, operation: Operation::Remove, from: None, to: None }],
                ..Self::new(parent, Verb::Update)
            },
        };
        Self { object: object.into(), ..entry }
    }

    fn of_deletion(parent: &HookParent, secrets: &Redactor, hook: &Hook, why: Option<&'static str>) -> Self {
        let url = Change { field: Field::Url, operation: Operation::Remove, from: Some(hook.url.clone()), to: None };
        Self { hook_id: Some(hook.id), why, changes: vec![masked(secrets, &url)], ..Self::new(parent, Verb::Delete) }
    }

    /// Returns a report entry for the object's own hook, followed by one for each other hook that its plan deletes.
    pub fn of_plan(item: &InputHook, hook_id: Option<u64>, plan: &Plan, observed: &[Hook], mode: Mode) -> Vec<Self> {
        let (action, why) = match plan.action {
            Action::Keep { .. } => (Verb::Unchanged, None),
            Action::Create => (Verb::Create, None),
            Action::Update { .. } => (Verb::Update, plan.adopts.then_some("it is adopted")),
            Action::Replace { why, .. } => (Verb::Replace, Some(why)),
        };
        // The credentials in the existing hooks' URLs are hidden in every field of the report, because somebody may
        // have copied one into a name or a description.
        let mut secrets = item.desired.redactor.clone();
        for hook in observed {
            secrets.add_credentials_in(&hook.url);
        }
        let own = Self {
            hook_id,
            why,
            project_name: item.project_name.clone(),
            changes: plan.changes.iter().map(|change| masked(&secrets, change)).collect(),
            hidden_values_compared: Some(plan.compared_hidden),
            uncompared: (!plan.compared_hidden).then(|| describe_uncompared(item)),
            ..Self::new(&item.parent, action)
        };
        let mut entries = vec![own.with_error(plan.unsupported_error())];
        for hook in observed {
            let surplus = plan.surplus.iter().find(|(id, _)| *id == hook.id).map(|(_, why)| why);
            // `apply` also waits for the hooks that an earlier run has retired, and deletes them.
            let is_waited_for = mode == Mode::Write && is_retired(hook) && plan.is_retired(hook.id);
            let why = match surplus {
                Some(Surplus::Duplicate) => "it is a second hook with this mark",
                Some(Surplus::Unmanaged) => "it has no mark, and pruneUnmanaged is set",
                Some(Surplus::Copy) => "it is a copy of the hook that a Set has on another project",
                None if !is_waited_for => continue,
                Some(Surplus::Drained) | None => "another hook has replaced it",
            };
            entries.push(Self::of_deletion(&item.parent, &secrets, hook, Some(why)));
        }
        entries
    }

    /// Returns the ID of the hook, if the entry says that it is deleted.
    pub fn deleted_hook(&self) -> Option<u64> {
        if self.action == Verb::Delete { self.hook_id } else { None }
    }

    pub fn failed(&self) -> bool {
        self.action == Verb::Failed
    }

    /// Returns true if the hook is created, updated, replaced or deleted.
    pub fn is_change(&self) -> bool {
        self.action < Verb::Unchanged
    }

    /// Returns true if `glhook plan` cannot tell whether the hook is in sync: no difference was found, but some secret
    /// value, such as the hook's token, could not be compared.
    fn is_unknown(&self, mode: Mode) -> bool {
        mode == Mode::Preview && self.action == Verb::Unchanged && self.uncompared.is_some()
    }

    fn title(&self) -> String {
        match self.project.as_ref().or(self.group.as_ref()) {
            Some(parent) => format!("{} {} on {parent}", self.kind, self.object),
            None => format!("{} {}", self.kind, self.object),
        }
    }

    fn title_with_hook(&self) -> String {
        match self.hook_id {
            Some(id) => format!("{} (hook {id})", self.title()),
            None => self.title(),
        }
    }

    /// Returns the ways to write the entry in the text report: with its values as they are, and for a Set's child with
    /// `$(project.…)` in the place of its project's values. There are none if the report does not show the entry.
    fn descriptions(&self, mode: Mode) -> Vec<Description> {
        let mut descriptions = Vec::from_iter(self.describe(mode, &[]));
        let (Some(path), Some((_, id))) = (&self.project, discovery::parse_child_name(&self.object)) else {
            return descriptions;
        };
        let placeholder = |name, value: &str| Placeholder { name, value: value.into() };
        let mut placeholders =
            vec![placeholder("$(project.path)", path), placeholder("$(project.id)", &id.to_string())];
        descriptions.extend(self.describe(mode, &placeholders));

        // A project's name is often an ordinary word, so the description without it is tried too.
        // A removal does not know the name, which is usually the last segment of the path.
        let name = self.project_name.as_deref().or(path.rsplit('/').next()).unwrap_or(path);
        placeholders.push(placeholder("$(project.name)", name));
        placeholders.push(placeholder("$(project.name)", &name.replace(' ', "%20")));
        descriptions.extend(self.describe(mode, &placeholders));
        descriptions
    }

    /// Returns what the text report says of the entry, with `placeholders` in the place of their values. It says
    /// nothing of a hook that is simply in sync, or of a failure with no changes to show, whose error is printed on
    /// stderr.
    fn describe(&self, mode: Mode, placeholders: &[Placeholder]) -> Option<Description> {
        let uncompared = match mode {
            Mode::Preview => self.uncompared.as_ref(),
            Mode::Write => None,
        };
        let (style, sign) = match self.action {
            Verb::Create => (GREEN, "+"),
            Verb::Update => (YELLOW, "~"),
            Verb::Replace => (YELLOW, "±"),
            Verb::Delete => (RED, "-"),
            Verb::Unchanged if uncompared.is_none() && self.why.is_none() => return None,
            Verb::Unchanged if self.is_unknown(mode) => (DIM, "?"),
            Verb::Unchanged | Verb::Suspended => (DIM, "="),
            Verb::Failed if self.changes.is_empty() => return None,
            Verb::Failed => (RED, "!"),
        };
        let mut details = String::new();
        for change in &self.changes {
            let [from, to] =
                [&change.from, &change.to].map(|text| text.as_ref().map(|text| with_placeholders(text, placeholders)));
            details += &field_diff::render(&Change { from, to, ..change.clone() });
        }
        if let Some(what) = uncompared {
            details += &line(DIM, &format!("    ? hidden values were not compared: {what}"));
        }
        let verb = if self.is_unknown(mode) { "unknown".into() } else { self.action.to_string() };
        Some(Description {
            style: style.bold(),
            action: format!("{sign} {verb}"),
            // An entry that is about a whole Set is not counted as a hook.
            noun: if self.kind == <&str>::from(Kind::ProjectWebhookSet) { "Set" } else { "hook" },
            why: self.why.map(|why| format!(", because {why}")).unwrap_or_default(),
            details,
        })
    }
}

/// A `Description` is all that the text report says of an entry, except which hook it is about.
#[derive(PartialEq, Eq, Hash)]
struct Description {
    style: Style,
    action: String,
    noun: &'static str,
    why: String,
    /// The details are the lines below the heading.
    details: String,
}

/// Returns the text report, in which a change that many hooks share is written once.
fn text_report(entries: &[Entry], mode: Mode) -> String {
    let descriptions = Vec::from_iter(entries.iter().map(|entry| entry.descriptions(mode)));
    let mut text = String::new();
    for Group { change, members } in equal_changes::group(&descriptions) {
        let Description { style, action, noun, why, details } = change;
        if let [only] = members[..] {
            text += &line(*style, &format!("{action} {}{why}", entries[only].title_with_hook()));
            text += details;
            continue;
        }
        text += &line(*style, &format!("{action} {}{why}", output::counted(members.len(), noun)));
        text += details;
        for member in members.iter().take(MAX_NAMED_IN_GROUP) {
            text += &line(DIM, &format!("  {}", entries[*member].title_with_hook()));
        }
        if members.len() > MAX_NAMED_IN_GROUP {
            let rest = members.len() - MAX_NAMED_IN_GROUP;
            text += &line(DIM, &format!("  and {rest} more, which --output json lists"));
        }
    }
    text
}

/// Says which secret values of a hook, such as its token, could not be compared, and why. Either the input lacks their
/// values, or the digests of them that glhook keeps in the hook's description were not made with this API token.
fn describe_uncompared(InputHook { desired, .. }: &InputHook) -> String {
    let without_value = desired.hidden_fields(true).join(", ");
    if without_value.is_empty() {
        let all = desired.hidden_fields(false).join(", ");
        format!("{all}, since the mark was not made with this token")
    } else {
        format!("at least {without_value}, since the Secret or ConfigMap with the value is absent or encrypted")
    }
}

/// Returns `change` with the secrets in its old and new values hidden.
fn masked(secrets: &Redactor, change: &Change) -> Change {
    let mask = |text: &String| {
        if change.field == Field::Url {
            secrets.hide_unless_words(&masked_url(text))
        } else {
            secrets.hide_in_field(text)
        }
    };
    Change { from: change.from.as_ref().map(mask), to: change.to.as_ref().map(mask), ..change.clone() }
}

fn json_report(entries: &[Entry]) -> Value {
    let count = |verb| entries.iter().filter(|entry| entry.action == verb).count();
    let summary = BTreeMap::from_iter(Verb::iter().map(|verb| (verb, count(verb))));
    json!({"hooks": entries, "summary": summary})
}

/// Prints the report on stdout, and then each error and a line of totals on stderr.
pub fn print(entries: &[Entry], mode: Mode, format: Format) -> anyhow::Result<()> {
    match format {
        Format::Text => output::print(&text_report(entries, mode))?,
        Format::Json => output::print_json(&json_report(entries))?,
    }
    for entry in entries {
        if let Some(error) = &entry.error {
            output::error(&format!("{}: {}", entry.title(), error.message));
        }
    }
    let heading = if mode == Mode::Write { "Applied" } else { "Plan" };
    output::note(&format!("{heading}: {}.", totals(entries, mode)));
    Ok(())
}

/// Counts the hooks by what happens to them, for the last line of the report, as in "2 to create, 1 unchanged".
fn totals(entries: &[Entry], mode: Mode) -> String {
    if entries.is_empty() {
        return "no project matches".into();
    }
    let mut parts = Vec::new();
    for verb in Verb::iter() {
        let count = entries.iter().filter(|entry| entry.action == verb && !entry.is_unknown(mode)).count();
        if count == 0 {
            continue;
        }
        let part = if verb >= Verb::Unchanged {
            format!("{count} {verb}")
        } else if mode == Mode::Preview {
            format!("{count} to {verb}")
        } else {
            format!("{count} {verb}d")
        };
        parts.push(part);
    }
    let unknown = entries.iter().filter(|entry| entry.is_unknown(mode)).count();
    if unknown > 0 {
        parts.push(format!("{unknown} not fully compared"));
    }
    parts.join(", ")
}

/// Passes on a command's result. If the command failed and its output is JSON, this first prints an empty report with
/// the errors, so that stdout holds a JSON document even when no work could be started.
pub fn print_json_on_error(format: Format, result: anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
    if let (Format::Json, Err(error)) = (format, &result) {
        let mut report = json_report(&[]);
        report["errors"] = errors_in(error).into();
        output::print_json(&report)?;
    }
    result
}

/// Returns the `errors` list of the JSON output. Each error has a `message`. An error in a manifest also has a `file`,
/// and a `line` unless it is about the whole file.
pub fn errors_in(error: &anyhow::Error) -> Vec<Value> {
    let Some(InvalidInput(manifest_errors)) = error.downcast_ref() else {
        return vec![json!({"message": sanitized(&format!("{error:#}"))})];
    };
    let to_json = |error: &ManifestError| {
        let mut object = json!({"file": *error.location.file, "message": sanitized(&error.message)});
        if error.location.line > 0 {
            object["line"] = error.location.line.into();
        }
        object
    };
    manifest_errors.iter().map(to_json).collect()
}
