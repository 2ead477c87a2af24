//! What `plan` and `apply` print. The JSON form is a public interface.

use std::collections::BTreeMap;

use anstyle::Style;
use serde::Serialize;
use serde_json::json;
use strum::{Display, EnumIter, IntoEnumIterator};

use super::item::{Item, Mode, Place};
use super::output::{self, DIM, Format, GREEN, RED, YELLOW, line};
use crate::api::{DeletionPolicy, ProjectWebhookSetSpec};
use crate::credentials::masked_url;
use crate::engine::{Action, Change, Operation, Plan, Problem, Surplus};
use crate::gitlab::{Hook, Redactor, Scope};
use crate::manifest::Resource;
use crate::text::clipped;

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
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Failure>,
}

#[derive(Serialize)]
struct Failure {
    reason: &'static str,
    message: String,
}

impl Entry {
    fn about(item: &Item, action: Verb) -> Self {
        Self::at(&item.place, action)
    }

    fn at(place: &Place, action: Verb) -> Self {
        let if_is = |scope| (place.target.scope == scope).then(|| place.shown_as.clone());
        let (kind, object) = (place.kind().to_string(), place.named_by.clone());
        Self { kind, object, project: if_is(Scope::Project), group: if_is(Scope::Group), action, ..Self::default() }
    }

    fn unless(self, problem: Option<Problem>) -> Self {
        let error = problem.map(|problem| Failure { reason: problem.reason.into(), message: problem.message });
        Self { action: if error.is_some() { Verb::Failed } else { self.action }, error, ..self }
    }

    pub fn of_suspended(item: &Item) -> Self {
        Self::about(item, Verb::Suspended)
    }

    pub fn of_failure(item: &Item, problem: Problem) -> Self {
        Self::about(item, Verb::Failed).unless(Some(problem))
    }

    pub fn of_unlisted_set(set: &Resource<ProjectWebhookSetSpec>, problem: Option<Problem>) -> Self {
        let (kind, object) = (set.kind.to_string(), format!("{}/{}", set.namespace, set.name));
        let group = set.spec.projects.group().map(ToString::to_string);
        Self { kind, object, group, action: Verb::Suspended, ..Self::default() }.unless(problem)
    }

    pub fn of_unresolved(set: &Resource<ProjectWebhookSetSpec>, path: String, problem: Problem) -> Self {
        Self { project: Some(path), ..Self::of_unlisted_set(set, Some(problem)) }
    }

    pub fn of_unpruned(place: &Place, problem: Problem) -> Self {
        Self::at(place, Verb::Failed).unless(Some(problem.within("cannot prune")))
    }

    pub fn of_pruned(
        place: &Place,
        object: &str,
        hook: &Hook,
        policy: DeletionPolicy,
        problem: Option<Problem>,
    ) -> Self {
        let entry = match policy {
            DeletionPolicy::Delete => {
                Self::deletion(place, &Redactor::default(), hook, "the input has no such hook here")
            }
            DeletionPolicy::Orphan => Self {
                hook_id: Some(hook.id),
                why: Some("its Set no longer matches the project, and orphans it"),
                changes: vec![Change { field: "mark".into(), operation: Operation::Remove, from: None, to: None }],
                ..Self::at(place, Verb::Update)
            },
        };
        Self { object: object.into(), ..entry }.unless(problem)
    }

    fn deletion(place: &Place, secrets: &Redactor, hook: &Hook, why: &'static str) -> Self {
        let url = Change { field: "url".into(), operation: Operation::Remove, from: Some(hook.url.clone()), to: None };
        Self {
            hook_id: Some(hook.id),
            why: Some(why),
            changes: vec![masked(secrets, &url)],
            ..Self::at(place, Verb::Delete)
        }
    }

    /// The hook itself, then one entry for each other hook that the plan deletes.
    pub fn of_plan(item: &Item, hook_id: Option<u64>, plan: &Plan, observed: &[Hook]) -> Vec<Self> {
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
            ..Self::about(item, action)
        };
        let surplus = plan.surplus.iter().filter_map(|(id, surplus)| {
            let why = if *surplus == Surplus::Twin {
                "it is a second hook with this mark"
            } else {
                "it has no mark, and pruneUnmanaged is set"
            };
            Some(Self::deletion(&item.place, &secrets, observed.iter().find(|hook| hook.id == *id)?, why))
        });
        [own.unless(plan.shortfall())].into_iter().chain(surplus).collect()
    }

    pub fn failed(&self) -> bool {
        self.action == Verb::Failed
    }

    pub fn is_change(&self) -> bool {
        self.action < Verb::Unchanged
    }

    fn title(&self) -> String {
        let place = self.project.as_ref().or(self.group.as_ref()).map_or("", String::as_str);
        format!("{} {} on {place}", self.kind, self.object)
    }

    fn render(&self, mode: Mode) -> String {
        let uncompared = mode == Mode::Preview && self.hidden_values_compared == Some(false);
        let (style, sign) = match self.action {
            Verb::Create => (GREEN, "+"),
            Verb::Update => (YELLOW, "~"),
            Verb::Replace => (YELLOW, "±"),
            Verb::Delete => (RED, "-"),
            Verb::Unchanged if !uncompared => return String::new(),
            Verb::Unchanged | Verb::Suspended => (DIM, "="),
            Verb::Failed if self.changes.is_empty() => return String::new(),
            Verb::Failed => (RED, "!"),
        };
        let hook = self.hook_id.map(|id| format!(" (hook {id})")).unwrap_or_default();
        let why = self.why.map(|why| format!(", because {why}")).unwrap_or_default();
        let mut text = line(style.bold(), &format!("{sign} {} {}{hook}{why}", self.action, self.title()));
        text.extend(self.changes.iter().map(render_change));
        if uncompared {
            text += &line(
                DIM,
                "    ? hidden values were not compared: a Secret is absent or encrypted, \
                 or the mark was not made with this token",
            );
        }
        text
    }
}

fn render_change(change: &Change) -> String {
    let quoted = |text: &String| format!("{:?}", clipped(text, 400));
    let detail = match (&change.from, &change.to) {
        (Some(from), Some(to)) => format!(": {} -> {}", quoted(from), quoted(to)),
        (Some(only), None) | (None, Some(only)) => format!(": {}", quoted(only)),
        (None, None) if change.operation == Operation::Resend => " are sent".into(),
        (None, None) => String::new(),
    };
    let (style, sign): (Style, _) = match change.operation {
        Operation::Add => (GREEN, '+'),
        Operation::Change | Operation::Resend => (YELLOW, '~'),
        Operation::Remove => (RED, '-'),
    };
    line(style, &format!("    {sign} {}{detail}", change.field))
}

fn masked(secrets: &Redactor, change: &Change) -> Change {
    let mask = |text: &String| secrets.hide(&if change.field == "url" { masked_url(text) } else { text.clone() });
    Change { from: change.from.as_ref().map(mask), to: change.to.as_ref().map(mask), ..change.clone() }
}

pub fn print(entries: &[Entry], mode: Mode, format: Format) -> anyhow::Result<()> {
    let count = |verb| entries.iter().filter(|entry| entry.action == verb).count();
    match format {
        Format::Text => output::print(&entries.iter().map(|entry| entry.render(mode)).collect::<String>())?,
        Format::Json => {
            let summary: BTreeMap<_, _> = Verb::iter().map(|verb| (verb, count(verb))).collect();
            output::print_json(&json!({"hooks": entries, "summary": summary}))?;
        }
    }
    for (entry, failure) in entries.iter().filter_map(|entry| Some((entry, entry.error.as_ref()?))) {
        output::error(&format!("{}: {}", entry.title(), failure.message));
    }
    let counts = Verb::iter().filter(|verb| count(*verb) > 0).map(|verb| match mode {
        _ if verb >= Verb::Unchanged => format!("{} {verb}", count(verb)),
        Mode::Preview => format!("{} to {verb}", count(verb)),
        Mode::Write => format!("{} {verb}d", count(verb)),
    });
    let counts = if entries.is_empty() { "no project matches".into() } else { Vec::from_iter(counts).join(", ") };
    output::note(&format!("{}: {counts}.", if mode == Mode::Write { "Applied" } else { "Plan" }));
    Ok(())
}
