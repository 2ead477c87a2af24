//! `glhook events`

use std::process::ExitCode;

use anyhow::{Result, bail};
use comfy_table::{Table, presets};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::since::Since;
use crate::cli::args::targets::HookArgs;
use crate::cli::output::{self, Format};
use crate::cli::redact::redactor_for;
use crate::cli::retry::with_retries;
use crate::credentials::{REDACTED, masked_url};
use crate::engine::{has_secret_template, require_feature};
use crate::gitlab::{Feature, GitLabError, Hook, Hooks, LogEntry};
use crate::text::printable;

/// As far as a search for one delivery goes back.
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

    /// Only these, separated by commas: failed, successful, client_failure, server_failure, or an HTTP status
    #[arg(long, value_name = "STATUS", value_delimiter = ',', value_parser = status)]
    status: Vec<String>,

    /// Only those of this last stretch of time, such as 2h or 1d
    #[arg(long, value_name = "DURATION")]
    since: Option<Since>,

    /// The most deliveries to show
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

fn status(text: &str) -> Result<String, &'static str> {
    match text {
        "failed" => Ok("client_failure,server_failure".into()),
        "successful" | "client_failure" | "server_failure" => Ok(text.into()),
        _ if matches!(text.parse(), Ok(100..600)) => Ok(text.into()),
        _ => Err("must be failed, successful, client_failure, server_failure, or an HTTP status"),
    }
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_feature(hooks.client(), Feature::DeliveryLog, "the delivery log").await?;
    let mut filter = Some(args.status.join(",")).filter(|filter| !filter.is_empty());
    let limit = if args.id.is_some() { 1 } else { args.limit.into() };

    let oldest = args.since.as_ref().map(|since| Timestamp::now() - since.duration);
    let is_too_old = |entry: &Value| time_of(entry).is_some_and(|at| Some(at) < oldest);

    let (mut entries, mut next_page) = (Vec::<Value>::new(), None);
    for page in (args.page.into()..).take(MAX_PAGES) {
        let (more, has_next) = with_retries(async || log_page(&mut hooks, hook.id, &mut filter, page).await).await?;
        // New deliveries push old ones onto the next page.
        let last = entries.last().and_then(|entry| entry["id"].as_u64()).unwrap_or(u64::MAX);
        let wanted = |entry: &Value| {
            entry["id"].as_u64().is_some_and(|id| id < last && args.id.is_none_or(|wanted| wanted == id))
        };
        let has_next = has_next && !more.last().is_some_and(is_too_old);
        let is_past_id = more.last().is_some_and(|oldest| oldest["id"].as_u64() < args.id);
        entries.extend(
            more.into_iter().filter(wanted).filter(|entry| has_status(entry, &args.status) && !is_too_old(entry)),
        );
        next_page = has_next.then_some(page + 1);
        if entries.len() >= limit || is_past_id || !has_next {
            break;
        }
    }
    let more = match next_page {
        _ if entries.len() > limit => Some("raise --limit".to_owned()),
        page => page.map(|page| format!("--page {page}")),
    };
    if oldest.is_some() && entries.iter().any(|entry| time_of(entry).is_none()) {
        output::warning("this GitLab does not say when a delivery was made, so --since leaves none out");
    }
    entries.truncate(limit);
    entries.iter_mut().for_each(|entry| hide_credentials(entry, &hook));

    let summaries = entries.iter().map(LogEntry::deserialize).collect::<Result<Vec<_>, _>>()?;
    match (args.id, entries.first(), args.output) {
        (Some(id), None, _) => bail!("hook {} has no delivery {id} in the last seven days", hook.id),
        (Some(_), Some(entry), Format::Json) => output::print_json(entry)?,
        (Some(_), Some(entry), Format::Text) => output::print(&crate::manifest::to_yaml(&with_printable_keys(entry))?)?,
        (None, _, Format::Json) => output::print_json(&entries)?,
        (None, None, Format::Text) => output::note(&format!(
            "No deliveries in the last {}.",
            args.since.map_or("seven days".into(), |since| since.to_string())
        )),
        (None, Some(_), Format::Text) => output::print(&table(&entries, &summaries))?,
    }
    if let (None, Some(how)) = (args.id, more) {
        output::note(&format!("There are more: {how}"));
    }
    Ok(if summaries.first().is_none_or(LogEntry::succeeded) { ExitCode::SUCCESS } else { output::receiver_failed() })
}

/// GitLab refuses to filter by a code that it has no name for, such as 522. The filter is then dropped.
async fn log_page(
    hooks: &mut Hooks,
    id: u64,
    filter: &mut Option<String>,
    page: usize,
) -> Result<(Vec<Value>, bool), GitLabError> {
    match hooks.log_page(id, filter.as_deref(), page).await {
        Err(GitLabError::Rejected(_)) if filter.take().is_some() => hooks.log_page(id, None, page).await,
        read => read,
    }
}

fn time_of(entry: &Value) -> Option<Timestamp> {
    entry["created_at"].as_str()?.parse().ok()
}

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

/// The payload is not searched, since its links are full of commit IDs. It holds nothing of the hook but its template.
fn hide_credentials(entry: &mut Value, hook: &Hook) {
    if let Some(payload) = entry.get_mut("request_data").filter(|_| has_secret_template(hook)) {
        *payload = REDACTED.into();
    }
    let mut redactor = redactor_for(hook);
    if let Some(Value::String(url)) = entry.get_mut("url") {
        redactor.add_credentials_in(url);
        *url = masked_url(url);
    }
    let hide = |value: &mut Value| {
        if let Value::String(text) = value {
            *text = redactor.hide(text);
        }
    };
    entry.get_mut("response_body").into_iter().for_each(hide);
    entry
        .get_mut("response_headers")
        .and_then(Value::as_object_mut)
        .into_iter()
        .flat_map(Map::values_mut)
        .for_each(hide);
}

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
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}
