//! `glhook list` prints the hooks that exist in GitLab, and which object owns each. Its JSON form is a public
//! interface.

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
use crate::credentials::{masked, masked_url};
use crate::engine::{Ownership, is_retired, kind_for_target};
use crate::gitlab::{AlertStatus, Hook, HookScope};
use crate::sanitize_text::sanitized;

/// The table is printed in chunks of this many projects, so that the user can start reading a long one, or cut it off
/// with `head`, before every project has been read.
const TARGETS_PER_CHUNK: usize = 32;
/// The table names a hook's events in full if they fit in this many characters.
const MAX_EVENTS_WIDTH: usize = 32;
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

/// A `Row` describes one hook, as a line of the table or an item of the JSON output.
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
    /// A hook is managed if its description ends in glhook's ownership mark, even one in a format that this release
    /// cannot read.
    managed: bool,
    owner: Option<String>,
    object: Option<String>,
    /// A retired hook has been replaced by another, takes no events, and is about to be deleted.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    retired: bool,
    disabled: bool,
    disabled_until: Option<Timestamp>,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (client, _) = args.gitlab.connect()?;
    let targets = args.scope.find(&client).await?;
    let mut chunks = pin!(read_hooks_of(&client, &targets, Detail::AsListed).chunks(TARGETS_PER_CHUNK));
    let mut rows = Vec::new();
    let mut table = Table::default();
    let mut code = ExitCode::SUCCESS;
    while let Some(chunk) = chunks.next().await {
        let printed = rows.len();
        for (parent, hooks) in chunk {
            match hooks {
                Ok(hooks) => rows.extend(hooks.iter().map(|hook| Row::of(parent, hook))),
                Err(error) => {
                    output::error(&format!("{parent}: {error}"));
                    code = ExitCode::FAILURE;
                }
            }
        }
        if args.output == Format::Text && rows.len() > printed {
            output::print(&table.render_chunk(&rows[printed..]))?;
        }
    }
    if args.output == Format::Json {
        output::print_json(&serde_json::json!({"hooks": rows}))?;
    }
    if !output::is_closed() {
        let unmanaged = rows.iter().filter(|row| !row.managed).count();
        let disabled = rows.iter().filter(|row| row.disabled).count();
        output::note(&format!("{}: {unmanaged} unmanaged, {disabled} disabled.", output::counted(rows.len(), "hook")));
    }
    Ok(code)
}

impl Row {
    fn of(parent: &ResolvedTarget, hook: &Hook) -> Self {
        let path_if = |scope| (parent.target.scope == scope).then(|| parent.path.clone());
        let ownership = Ownership::of(hook.description());
        let secrets = redactor_for(hook);
        let possible_events = kind_for_target(&parent.target).events().into_iter().map(|event| event.name());
        let is_paused = hook.alert_status == AlertStatus::TemporarilyDisabled;
        Self {
            project: path_if(HookScope::Project),
            group: path_if(HookScope::Group),
            hook_id: hook.id,
            name: secrets.hide_in_field(&hook.settings.name),
            url: masked_url(&hook.url),
            events: possible_events.filter(|event| hook.event(event) == Some(true)).collect(),
            managed: ownership != Ownership::Unmarked,
            owner: ownership.identity().map(|identity| identity.owner.to_string()),
            object: ownership.identity().map(|identity| masked(&secrets.hide_unless_words(&identity.object))),
            retired: is_retired(hook),
            disabled: hook.alert_status != AlertStatus::Executable,
            disabled_until: if is_paused { hook.disabled_until } else { None },
        }
    }

    /// Returns the row's text for each column of [`HEADER`]. An empty cell is shown as `-`.
    fn cells(&self) -> [String; HEADER.len()] {
        let path = match (&self.project, &self.group) {
            (Some(project), _) => project.clone(),
            (None, Some(group)) => format!("{group} (group)"),
            (None, None) => "(system)".into(),
        };
        let owner = match &self.owner {
            Some(owner) => owner,
            None if self.managed => "unknown",
            None => "unmanaged",
        };
        let status = match self.disabled_until {
            _ if self.retired => "retired".into(),
            Some(until) => format!("disabled until {until:.0}"),
            None if self.disabled => "disabled".into(),
            None => "enabled".into(),
        };
        let cells = [
            path,
            self.hook_id.to_string(),
            self.name.clone(),
            owner.into(),
            self.object.clone().unwrap_or_default(),
            status,
            shortened(&self.events),
            self.url.clone(),
        ];
        cells.map(|cell| if cell.is_empty() { "-".into() } else { sanitized(&cell) })
    }
}

/// Joins events for the table. A long list ends in a count of the rest, so that the URL after it stays in view.
fn shortened(events: &[&str]) -> String {
    let with_first = |count: usize| match events.len() - count {
        0 => events.join(","),
        rest => format!("{} + {rest} more", events[..count].join(",")),
    };
    (1..=events.len()).rev().map(with_first).find(|text| text.len() <= MAX_EVENTS_WIDTH).unwrap_or_default()
}

/// A `Table` lays out rows that are printed a chunk at a time. A later chunk can widen a column, but never narrows one.
#[derive(Default)]
struct Table {
    widths: [usize; HEADER.len()],
    has_printed_header: bool,
}

impl Table {
    /// Returns the table's lines for `rows`. The first call puts the header before them.
    fn render_chunk(&mut self, rows: &[Row]) -> String {
        let mut lines = Vec::new();
        if !self.has_printed_header {
            lines.push(HEADER.map(String::from));
            self.has_printed_header = true;
        }
        lines.extend(rows.iter().map(Row::cells));
        for cells in &lines {
            for (width, cell) in self.widths.iter_mut().zip(cells) {
                *width = cell.chars().count().max(*width);
            }
        }
        lines.iter().map(|cells| self.render_line(cells)).collect()
    }

    fn render_line(&self, cells: &[String; HEADER.len()]) -> String {
        let padded = String::from_iter(cells.iter().zip(self.widths).map(|(cell, width)| format!("{cell:width$}  ")));
        format!("{}\n", padded.trim_end())
    }
}
