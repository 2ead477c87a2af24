//! `glhook events` prints entries from GitLab's log of a hook's deliveries. It has nothing to do with Kubernetes
//! Events.

use std::ops::ControlFlow;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};
use jiff::Timestamp;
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
use crate::gitlab::{Feature, GitLabError, Hook, Hooks, LogEntry, LogQuery, Payloads, RawEntry};
use crate::sanitize_text::{printable, printable_json};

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

    fn prints_payloads(&self) -> bool {
        self.id.is_some() || self.output == Format::Json
    }
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_feature(hooks.client(), Feature::DeliveryLog, "the delivery log").await?;
    let mut listing = Listing::new(&args, &hook);
    let next_page = listing.read_log(&mut hooks).await?;
    let shown = &listing.shown;
    if args.since.is_some() && shown.iter().any(|entry| entry.created_at.is_none()) {
        output::warning("this GitLab does not say when a delivery was made, so --since leaves none out");
    }

    if let Some(id) = args.id {
        ensure!(!shown.is_empty(), "hook {} has no delivery {id} in the last seven days", hook.id);
    } else {
        finish_list(&args, shown)?;
        if listing.has_surplus {
            output::note("There are more: raise --limit");
        } else if let Some(page) = next_page {
            output::note(&format!("There are more: --page {page}"));
        }
    }
    let newest_succeeded = shown.first().is_none_or(LogEntry::succeeded);
    Ok(if newest_succeeded { ExitCode::SUCCESS } else { output::receiver_failed() })
}

/// A `Listing` takes the entries that the flags select from a hook's delivery log. Whatever is printed in full is
/// printed as it arrives, so that only one payload is in memory at a time.
struct Listing<'a> {
    args: &'a Args,
    hook: &'a Hook,
    cutoff: Option<Timestamp>,
    /// The entries are sorted with the newest first.
    shown: Vec<LogEntry>,
    /// A page that was read has more matching entries than `--limit` allows.
    has_surplus: bool,
    /// The latest entry that was read is so old that no later page can have a match.
    is_past_matches: bool,
    print_error: Option<anyhow::Error>,
}

impl<'a> Listing<'a> {
    fn new(args: &'a Args, hook: &'a Hook) -> Self {
        let cutoff = args.since.as_ref().map(|since| Timestamp::now() - since.duration);
        Self { args, hook, cutoff, shown: Vec::new(), has_surplus: false, is_past_matches: false, print_error: None }
    }

    /// Reads pages of the delivery log until enough entries match the flags, or no later page can have one that does.
    /// Returns the first page that was not read, unless it can have no match.
    async fn read_log(&mut self, hooks: &mut Hooks) -> Result<Option<usize>> {
        let mut filter = Some(self.args.status.join(",")).filter(|filter| !filter.is_empty());
        let mut next_page = None;
        for page in (self.args.page.into()..).take(MAX_PAGES) {
            let has_next = with_retries(async || self.read_page(hooks, &mut filter, page).await).await?;
            if let Some(error) = self.print_error.take() {
                return Err(error);
            }
            next_page = (has_next && !self.is_past_matches && !output::is_closed()).then_some(page + 1);
            if self.shown.len() >= self.args.max_entries() || next_page.is_none() {
                break;
            }
        }
        Ok(next_page)
    }

    /// Reads one page of the delivery log, and returns whether another page follows.
    ///
    /// GitLab rejects a filter with a status code that it has no name for, such as 522. `filter` is then cleared, for
    /// this page and the later ones, and [`has_status`] does the filtering.
    async fn read_page(
        &mut self,
        hooks: &mut Hooks,
        filter: &mut Option<String>,
        page: usize,
    ) -> Result<bool, GitLabError> {
        let payloads = if self.args.prints_payloads() { Payloads::Whole } else { Payloads::Abridged };
        let unfiltered = LogQuery { hook_id: self.hook.id, status: None, payloads };
        let filtered = LogQuery { status: filter.as_deref(), ..unfiltered };
        match hooks.visit_log_page(filtered, page, |raw| self.visit(raw)).await {
            Err(GitLabError::Rejected(_)) if filter.is_some() => {
                *filter = None;
                hooks.visit_log_page(unfiltered, page, |raw| self.visit(raw)).await
            }
            result => result,
        }
    }

    fn visit(&mut self, raw: RawEntry) -> ControlFlow<()> {
        let entry = raw.entry.clone();
        let is_too_old = entry.created_at.is_some() && entry.created_at < self.cutoff;
        self.is_past_matches = is_too_old || Some(entry.id) < self.args.id;
        // New deliveries push older ones onto the next page while the log is read. To show none twice, only entries
        // with a lower ID than the last one shown are taken.
        let is_new = self.shown.last().is_none_or(|last| entry.id < last.id);
        let has_wanted_id = self.args.id.is_none_or(|wanted| wanted == entry.id);
        if !is_new || !has_wanted_id || is_too_old || !has_status(&entry, &self.args.status) {
            return ControlFlow::Continue(());
        }
        if self.shown.len() == self.args.max_entries() {
            self.has_surplus = true;
            return ControlFlow::Break(());
        }
        if self.args.prints_payloads() {
            self.print_error = self.print_in_full(raw).err();
        }
        self.shown.push(entry);
        let is_done = self.args.id.is_some() || self.print_error.is_some();
        if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Prints the delivery of `--id`, or the next item of the JSON array that [`finish_list`] closes.
    fn print_in_full(&self, raw: RawEntry) -> Result<()> {
        let mut entry = raw.into_json()?;
        hide_credentials(&mut entry, self.hook);
        if self.args.id.is_some() {
            return print_one(&entry, self.args.output);
        }
        output::print(if self.shown.is_empty() { "[\n  " } else { ",\n  " })?;
        output::print(&printable_json(&serde_json::to_string_pretty(&entry)?).replace('\n', "\n  "))
    }
}

/// Returns true if a log entry matches a value of `--status`, or if that flag was not given. A delivery that got no
/// HTTP status counts as a server failure.
fn has_status(entry: &LogEntry, wanted: &[String]) -> bool {
    let status = entry.status();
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

/// Prints the table of `entries`, or closes the JSON array in which they have been printed already.
fn finish_list(args: &Args, entries: &[LogEntry]) -> Result<()> {
    match args.output {
        Format::Json if entries.is_empty() => output::print("[]\n"),
        Format::Json => output::print("\n]\n"),
        Format::Text if entries.is_empty() => {
            let period = args.since.as_ref().map_or("seven days".into(), |since| since.to_string());
            output::note(&format!("No deliveries in the last {period}."));
            Ok(())
        }
        Format::Text => output::print(&table(entries)),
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

fn table(entries: &[LogEntry]) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(["ID", "TIME", "TRIGGER", "STATUS", "SECONDS"]);
    for entry in entries {
        table.add_row([
            entry.id.to_string(),
            entry.created_at.map(|at| format!("{at:.0}")).unwrap_or_default(),
            printable(entry.trigger.trim_end_matches("_hooks")),
            entry.outcome(),
            entry.execution_duration.map(|seconds| format!("{seconds:.2}")).unwrap_or_default(),
        ]);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}
