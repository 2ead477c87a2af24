//! `glhook events` prints entries from GitLab's log of a hook's deliveries. It has nothing to do with Kubernetes
//! Events.

use std::process::ExitCode;

use anyhow::{Result, bail};
use comfy_table::{Table, presets};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::since::Since;
use crate::cli::args::targets::HookArgs;
use crate::cli::output::{self, Format};
use crate::cli::redact::{has_confidential_template, redactor_for};
use crate::cli::retry::with_retries;
use crate::credentials::{REDACTED, masked_url};
use crate::engine::redact_delivery_url::hide_addresses;
use crate::engine::require_feature;
use crate::gitlab::{Feature, GitLabError, Hook, Hooks, LogEntry};
use crate::sanitize_text::printable;

/// At most this many pages of the delivery log are read, which limits how far back a search for one delivery goes.
const MAX_PAGES: usize = 500;

/// List a hook's deliveries of the last seven days, newest first
#[derive(clap::Args)]
#[command(after_help = "\
Exits 3 when the newest delivery shown failed, and 1 on any error.

Examples:
  glhook events acme/shop ci --status failed --since 1d
  glhook events --group acme 17 --limit 100 --output json
  glhook events acme/shop ci --id 4711")]
pub struct Args {
    #[command(flatten)]
    hook: HookArgs,

    /// Only these statuses, separated by commas: failed, successful, client_failure, server_failure, or an HTTP status
    #[arg(long, value_name = "STATUS", value_delimiter = ',', value_parser = status)]
    status: Vec<String>,

    /// Only deliveries newer than this duration, such as 2h or 1d
    #[arg(long, value_name = "DURATION")]
    since: Option<Since>,

    /// The maximum number of deliveries to show
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    limit: u16,

    /// The page to start at; GitLab's pages hold 20
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    page: u16,

    /// Show this one delivery in full: headers, payload and the receiver's answer
    #[arg(long, value_name = "ID", conflicts_with_all = ["status", "limit", "since"])]
    id: Option<u64>,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// Parses one value of `--status` into the form that GitLab's filter takes.
fn status(text: &str) -> Result<String, &'static str> {
    match text {
        "failed" => Ok("client_failure,server_failure".into()),
        "successful" | "client_failure" | "server_failure" => Ok(text.into()),
        _ if matches!(text.parse(), Ok(100..600)) => Ok(text.into()),
        _ => Err("must be failed, successful, client_failure, server_failure, or an HTTP status"),
    }
}

impl Args {
    /// Returns how many deliveries to show.
    fn max_entries(&self) -> usize {
        if self.id.is_some() { 1 } else { self.limit.into() }
    }
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_feature(hooks.client(), Feature::DeliveryLog, "the delivery log").await?;
    let MatchingEntries { mut entries, next_page } = read_log(&args, &mut hooks, hook.id).await?;
    let how_to_see_more = if entries.len() > args.max_entries() {
        Some("raise --limit".to_owned())
    } else {
        next_page.map(|page| format!("--page {page}"))
    };
    if args.since.is_some() && entries.iter().any(|entry| time_of(entry).is_none()) {
        output::warning("this GitLab does not say when a delivery was made, so --since leaves none out");
    }
    entries.truncate(args.max_entries());
    for entry in &mut entries {
        hide_credentials(entry, &hook);
    }

    let summaries = entries.iter().map(LogEntry::deserialize).collect::<Result<Vec<_>, _>>()?;
    if let Some(id) = args.id {
        let Some(entry) = entries.first() else {
            bail!("hook {} has no delivery {id} in the last seven days", hook.id)
        };
        print_one(entry, args.output)?;
    } else {
        print_list(&args, &entries, &summaries)?;
        if let Some(how) = how_to_see_more {
            output::note(&format!("There are more: {how}"));
        }
    }
    let newest_succeeded = summaries.first().is_none_or(LogEntry::succeeded);
    Ok(if newest_succeeded { ExitCode::SUCCESS } else { output::receiver_failed() })
}

/// `MatchingEntries` is the part of a hook's delivery log that the flags of `glhook events` select.
struct MatchingEntries {
    /// The log entries are GitLab's own JSON, newest first. There may be more than `--limit`, since whole pages are
    /// read.
    entries: Vec<Value>,
    /// The next page is the first page of the delivery log that was not read. It is `None` if no later entry can match
    /// the command's flags.
    next_page: Option<usize>,
}

/// Reads pages of the delivery log until enough entries match the flags, or no later page can have one that does.
async fn read_log(args: &Args, hooks: &mut Hooks, hook_id: u64) -> Result<MatchingEntries> {
    let mut filter = Some(args.status.join(",")).filter(|filter| !filter.is_empty());
    let cutoff = args.since.as_ref().map(|since| Timestamp::now() - since.duration);
    let is_too_old = |entry: &Value| match (time_of(entry), cutoff) {
        (Some(time), Some(cutoff)) => time < cutoff,
        _ => false,
    };

    let mut entries = Vec::new();
    let mut next_page = None;
    for page in (args.page.into()..).take(MAX_PAGES) {
        let (page_entries, has_next) = with_retries(async || log_page(hooks, hook_id, &mut filter, page).await).await?;
        let oldest_on_page = page_entries.last();
        let has_next = has_next && !oldest_on_page.is_some_and(is_too_old);
        let is_past_wanted_id = oldest_on_page.is_some_and(|oldest| id_of(oldest) < args.id);
        // New deliveries push older ones onto the next page while the log is read. To show none twice, only entries
        // with a lower ID than the last one taken are kept.
        let last_id = entries.last().and_then(id_of).unwrap_or(u64::MAX);
        for entry in page_entries {
            let Some(id) = id_of(&entry) else { continue };
            let has_wanted_id = args.id.is_none_or(|wanted| wanted == id);
            if id < last_id && has_wanted_id && has_status(&entry, &args.status) && !is_too_old(&entry) {
                entries.push(entry);
            }
        }
        next_page = has_next.then_some(page + 1);
        if entries.len() >= args.max_entries() || is_past_wanted_id || !has_next {
            break;
        }
    }
    Ok(MatchingEntries { entries, next_page })
}

/// Reads one page of the delivery log, and returns it with whether another page follows.
///
/// GitLab rejects a filter with a status code that it has no name for, such as 522. `filter` is then cleared, for this
/// page and the later ones, and the caller's own check of the status does the filtering.
async fn log_page(
    hooks: &mut Hooks,
    hook_id: u64,
    filter: &mut Option<String>,
    page: usize,
) -> Result<(Vec<Value>, bool), GitLabError> {
    match hooks.log_page(hook_id, filter.as_deref(), page).await {
        Err(GitLabError::Rejected(_)) if filter.is_some() => {
            *filter = None;
            hooks.log_page(hook_id, None, page).await
        }
        result => result,
    }
}

fn id_of(entry: &Value) -> Option<u64> {
    entry["id"].as_u64()
}

fn time_of(entry: &Value) -> Option<Timestamp> {
    entry["created_at"].as_str()?.parse().ok()
}

/// Returns true if a log entry matches a value of `--status`, or if that flag was not given. A delivery that got no
/// HTTP status counts as a server failure.
fn has_status(entry: &Value, wanted: &[String]) -> bool {
    let status = LogEntry::deserialize(entry).ok().and_then(|entry| entry.status());
    let matches = |class: &str| match class {
        "successful" => matches!(status, Some(200..300)),
        "client_failure" => matches!(status, Some(400..500)),
        "server_failure" => matches!(status, None | Some(500..)),
        code => status == code.parse().ok(),
    };
    wanted.is_empty() || wanted.iter().flat_map(|classes| classes.split(',')).any(matches)
}

/// Hides the hook's secrets in a log entry's URL, and in the receiver's response, which may echo them.
///
/// The payload is not searched for credentials, because its links are full of commit IDs that look like them. The only
/// part of the hook that a payload can hold is the custom payload template, so the payload is hidden whole if that
/// template came from a Secret or holds a credential.
fn hide_credentials(entry: &mut Value, hook: &Hook) {
    if has_confidential_template(hook)
        && let Some(payload) = entry.get_mut("request_data")
    {
        *payload = REDACTED.into();
    }
    let mut redactor = redactor_for(hook);
    if let Some(Value::String(url)) = entry.get_mut("url") {
        redactor.add_credentials_in(url);
        *url = masked_url(url);
    }
    if let Some(Value::String(body)) = entry.get_mut("response_body") {
        *body = redactor.hide(&hide_addresses(body, &hook.url));
    }
    if let Some(Value::Object(headers)) = entry.get_mut("response_headers") {
        for value in headers.values_mut() {
            if let Value::String(text) = value {
                *text = redactor.hide(text);
            }
        }
    }
}

/// Prints one delivery in full, for `--id`. The text format is YAML.
fn print_one(entry: &Value, format: Format) -> Result<()> {
    match format {
        Format::Json => output::print_json(entry),
        Format::Text => output::print(&crate::manifest::to_yaml(&with_printable_keys(entry))?),
    }
}

fn print_list(args: &Args, entries: &[Value], summaries: &[LogEntry]) -> Result<()> {
    match args.output {
        Format::Json => output::print_json(&entries),
        Format::Text if entries.is_empty() => {
            let period = args.since.as_ref().map_or("seven days".into(), |since| since.to_string());
            output::note(&format!("No deliveries in the last {period}."));
            Ok(())
        }
        Format::Text => output::print(&table(entries, summaries)),
    }
}

/// Returns a copy of `value` in which the keys of all objects are safe to print on a terminal.
fn with_printable_keys(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(with_printable_keys).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(key, field)| (printable(key), with_printable_keys(field))).collect()
        }
        scalar => scalar.clone(),
    }
}

fn table(entries: &[Value], summaries: &[LogEntry]) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(["ID", "TIME", "TRIGGER", "STATUS", "SECONDS"]);
    for (entry, summary) in entries.iter().zip(summaries) {
        table.add_row([
            summary.id.to_string(),
            summary.created_at.map(|at| format!("{at:.0}")).unwrap_or_default(),
            printable(summary.trigger.trim_end_matches("_hooks")),
            summary.outcome(),
            entry["execution_duration"].as_f64().map(|seconds| format!("{seconds:.2}")).unwrap_or_default(),
        ]);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}
