//! `glhook doctor` checks that glhook can reach a GitLab and that its token has the rights it needs. With `--probe` it
//! also tests, on a temporary hook, that this GitLab treats hooks as glhook expects.
//!
//! The report's JSON form is a public interface.

mod finding;
mod gitlab_behaviour_probes;
mod read_only_checks;
mod reply_to_finding;
mod scratch_hook;

use std::cell::Cell;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use strum::IntoEnumIterator;

use self::finding::{Finding, Status};
use self::gitlab_behaviour_probes::Rule;
use self::scratch_hook::ScratchHook;
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::batch::workers::{WorkOutcome, Workers};
use crate::cli::output::{self, Format};
use crate::gitlab::{Client, Target};

/// Check that glhook will work on a GitLab, and say what to change
#[derive(clap::Args)]
#[command(after_help = "\
Without --probe it only reads. Exits 1 if anything fails or differs. The JSON has no secret, so it can go into a bug report.

Examples:
  glhook doctor
  glhook doctor acme/shop --probe --output json")]
pub struct Args {
    /// Full path, ID or address of a project, to check the token's role there
    project: Option<String>,

    /// Also test each GitLab behaviour that glhook relies on, using a temporary hook on the project with no events
    #[arg(long, requires = "project")]
    probe: bool,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let mut checks = Vec::new();
    let mut rules = Vec::new();
    let mut interrupted = None;
    match args.gitlab.connect() {
        Err(error) => checks.push(Finding::new("settings", Status::Failed, format!("{error:#}"))),
        Ok((client, _)) => {
            let project = read_only_checks::check(&client, args.project.as_deref(), &mut checks).await;
            let should_probe = args.probe && !checks.iter().any(Finding::is_bad);
            if should_probe && let Some(project) = project {
                let mut workers = Workers::new(1)?;
                rules = probe(&client, project, &mut workers, &mut checks).await;
                interrupted = workers.report_interruption();
            }
        }
    }
    let problems = checks.iter().chain(&rules).filter(|finding| finding.is_bad()).count();
    match args.output {
        Format::Text => output::print(&String::from_iter(checks.iter().chain(&rules).map(Finding::render)))?,
        Format::Json => {
            let is_ok = problems == 0 && interrupted.is_none();
            let report = json!({"ok": is_ok, "glhook": env!("CARGO_PKG_VERSION"), "checks": checks, "rules": rules});
            output::print_json(&report)?;
        }
    }
    output::note(&summary(&args, problems));
    let code = if problems > 0 { ExitCode::FAILURE } else { ExitCode::SUCCESS };
    Ok(interrupted.unwrap_or(code))
}

/// Returns the last line of `doctor`'s report. If all is well, it says what more the user could have checked.
fn summary(args: &Args, problems: usize) -> String {
    if problems > 0 {
        format!("{} found.", output::counted(problems, "problem"))
    } else if args.project.is_none() {
        "No problem found. Name a project to check the token's role there too.".into()
    } else if !args.probe {
        "No problem found. --probe also tests that this GitLab is not read-only, and how it treats a hook.".into()
    } else {
        "No problem found.".into()
    }
}

/// Creates a temporary hook on `project`, tests on it each behaviour that glhook expects of GitLab, and deletes it.
/// Returns the results of those tests, and adds the results of creating and deleting the hook to `checks`.
///
/// `workers` catches SIGINT and SIGTERM, so a signal stops only the tests and the hook is still deleted.
async fn probe(client: &Client, project: Target, workers: &mut Workers, checks: &mut Vec<Finding>) -> Vec<Finding> {
    let mut hook = ScratchHook::on(client, project);
    let rules = match hook.create().await {
        Ok(()) => Vec::from_iter(Rule::iter()),
        Err(error) => {
            checks.push(Finding::new("scratch-hook", Status::Failed, error));
            Vec::new()
        }
    };
    let has_failed = Cell::new(false);
    let attempt = async |rule: &Rule| {
        if has_failed.get() {
            return Finding::new(rule.into(), Status::Skipped, "an earlier rule could not be tried");
        }
        let finding = rule.attempt(&hook).await;
        has_failed.set(finding.status == Status::Failed);
        finding
    };
    let outcomes = workers.run(&rules, "rule", attempt).await;
    let findings = Vec::from_iter(outcomes.into_iter().map(|(rule, outcome)| match outcome {
        WorkOutcome::Done(finding) => finding,
        WorkOutcome::Interrupted => Finding::new(rule.into(), Status::Skipped, "interrupted"),
    }));
    let clean_up = match hook.remove().await {
        Ok(()) => Finding::new("clean-up", Status::Ok, "no scratch hook is left"),
        Err(error) => Finding::new("clean-up", Status::Failed, error),
    };
    checks.push(clean_up);
    findings
}
