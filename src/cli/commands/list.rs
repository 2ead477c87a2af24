//! `glhook list`. The JSON form is a public interface.

use std::pin::pin;
use std::process::ExitCode;

use anyhow::Result;
use futures::StreamExt;
use jiff::Timestamp;
use serde::Serialize;

use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::targets::{ResolvedTarget, ScopeArgs};
use crate::cli::output::{self, Format};
use crate::cli::read_hooks::{Detail, read_hooks_of};
use crate::cli::redact::redactor_for;
use crate::credentials::masked_url;
use crate::engine::{Ownership, kind_on};
use crate::gitlab::{AlertStatus, Hook, HookScope};
use crate::text::shown;

/// The table is printed in pieces of so many places, so that a long one can be read, or cut off, as it comes.
const TARGETS_PER_CHUNK: usize = 32;
const HEADER: [&str; 8] = ["PATH", "ID", "NAME", "OWNER", "OBJECT", "STATUS", "EVENTS", "URL"];

/// List the hooks of a project, a whole group or the instance, and whose they are
#[derive(clap::Args)]
#[command(after_help = "\
It only reads, so a read_api token is enough. Exits 1 if any project's hooks could not be read.

Examples:
  glhook list acme/shop
  glhook list --group acme --output json
  glhook list --system")]
pub struct Args {
    #[command(flatten)]
    scope: ScopeArgs,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    #[serde(skip_serializing_if = "Option::is_none")]
    project: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<String>,
    hook_id: u64,
    name: String,
    url: String,
    events: Vec<&'static str>,
    /// It has a mark, even if this release cannot read that.
    managed: bool,
    owner: Option<String>,
    object: Option<String>,
    disabled: bool,
    disabled_until: Option<Timestamp>,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (client, _) = args.gitlab.connect()?;
    let places = args.scope.find(&client).await?;
    let mut pieces = pin!(read_hooks_of(&client, &places, Detail::AsListed).chunks(TARGETS_PER_CHUNK));
    let (mut rows, mut widths, mut has_failed) = (Vec::new(), None, false);
    while let Some(piece) = pieces.next().await {
        let printed = rows.len();
        for (place, hooks) in piece {
            match hooks {
                Ok(hooks) => rows.extend(hooks.iter().map(|hook| Row::of(place, hook))),
                Err(error) => {
                    output::error(&format!("{place}: {error}"));
                    has_failed = true;
                }
            }
        }
        if args.output == Format::Text && rows.len() > printed {
            output::print(&table(&rows[printed..], &mut widths))?;
        }
    }
    if args.output == Format::Json {
        output::print_json(&serde_json::json!({"hooks": rows}))?;
    }
    if !output::is_closed() {
        let count = |holds: fn(&Row) -> bool| rows.iter().filter(|row| holds(row)).count();
        let (unmanaged, disabled) = (count(|row| !row.managed), count(|row| row.disabled));
        output::note(&format!("{}: {unmanaged} unmanaged, {disabled} disabled.", output::counted(rows.len(), "hook")));
    }
    Ok(ExitCode::from(u8::from(has_failed)))
}

impl Row {
    fn of(place: &ResolvedTarget, hook: &Hook) -> Self {
        let if_is = |scope| (place.target.scope == scope).then(|| place.path.clone());
        let kind = kind_on(&place.target);
        let (ownership, secrets) = (Ownership::of(hook.description()), redactor_for(hook));
        let disabled = hook.alert_status != AlertStatus::Executable;
        Self {
            project: if_is(HookScope::Project),
            group: if_is(HookScope::Group),
            hook_id: hook.id,
            name: secrets.hide(&hook.settings.name),
            url: masked_url(&hook.url),
            events: kind
                .events()
                .into_iter()
                .map(|event| event.name())
                .filter(|event| hook.event(event) == Some(true))
                .collect(),
            managed: ownership != Ownership::Unmarked,
            owner: ownership.identity().map(|identity| identity.owner.to_string()),
            object: ownership.identity().map(|identity| secrets.hide(&identity.object)),
            disabled,
            disabled_until: hook.disabled_until.filter(|_| hook.alert_status == AlertStatus::TemporarilyDisabled),
        }
    }

    fn cells(&self) -> [String; HEADER.len()] {
        let path = self.project.clone().or(self.group.as_ref().map(|group| format!("{group} (group)")));
        let owner = self.owner.as_deref().unwrap_or(if self.managed { "unknown" } else { "unmanaged" });
        let status = match (self.disabled, self.disabled_until) {
            (false, _) => "enabled".into(),
            (true, None) => "disabled".into(),
            (true, Some(until)) => format!("disabled until {until:.0}"),
        };
        let (id, object) = (self.hook_id.to_string(), self.object.clone().unwrap_or_default());
        [
            path.unwrap_or("(system)".into()),
            id,
            self.name.clone(),
            owner.into(),
            object,
            status,
            self.events.join(","),
            self.url.clone(),
        ]
        .map(|cell| if cell.is_empty() { "-".into() } else { shown(&cell) })
    }
}

/// `widths` are those of the pieces so far. The first has the header.
fn table(rows: &[Row], widths: &mut Option<[usize; HEADER.len()]>) -> String {
    let header = widths.is_none().then(|| HEADER.map(String::from));
    let lines = Vec::from_iter(header.into_iter().chain(rows.iter().map(Row::cells)));
    let widths = widths.get_or_insert_default();
    for cells in &lines {
        widths.iter_mut().zip(cells).for_each(|(width, cell)| *width = cell.chars().count().max(*width));
    }
    let padded = |cells: &[String; HEADER.len()]| {
        String::from_iter(cells.iter().zip(*widths).map(|(cell, width)| format!("{cell:width$}  ")))
            .trim_end()
            .to_owned()
            + "\n"
    };
    lines.iter().map(padded).collect()
}
