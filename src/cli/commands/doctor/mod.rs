//! `glhook doctor`. The JSON form is a public interface.

mod diagnose;
mod finding;
mod probe_rules;
mod read_only_checks;
mod scratch_hook;

use std::cell::Cell;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;
use strum::IntoEnumIterator;

use self::finding::{Finding, Status};
use self::probe_rules::Rule;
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
    /// Full path, ID or address of a project, to check the role there
    project: Option<String>,

    /// Also try each rule that glhook rests on, on a scratch hook there that has no event on and is removed again
    #[arg(long, requires = "project")]
    probe: bool,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut checks, mut rules, mut interrupted) = (Vec::new(), Vec::new(), None);
    match args.gitlab.connect() {
        Err(error) => checks.push(Finding::new("settings", Status::Failed, format!("{error:#}"))),
        Ok((client, _)) => {
            let project = read_only_checks::check(&client, args.project.as_deref(), &mut checks).await;
            if let Some(project) = project.filter(|_| args.probe && !checks.iter().any(Finding::is_bad)) {
                let mut workers = Workers::new(1)?;
                rules = probe(&client, project, &mut workers, &mut checks).await;
                interrupted = workers.report_interruption();
            }
        }
    }
    let bad = checks.iter().chain(&rules).filter(|finding| finding.is_bad()).count();
    match args.output {
        Format::Text => output::print(&String::from_iter(checks.iter().chain(&rules).map(Finding::render)))?,
        Format::Json => {
            let is_ok = bad == 0 && interrupted.is_none();
            output::print_json(
                &json!({"ok": is_ok, "glhook": env!("CARGO_PKG_VERSION"), "checks": checks, "rules": rules}),
            )?
        }
    }
    output::note(&match (bad, &args.project, args.probe) {
        (1.., ..) => format!("{} found.", output::counted(bad, "problem")),
        (0, None, _) => "No problem found. Name a project to check the role there too.".into(),
        (0, Some(_), false) => "No problem found. --probe also tries how this GitLab treats a hook.".into(),
        (0, Some(_), true) => "No problem found.".into(),
    });
    Ok(interrupted.unwrap_or(u8::from(bad > 0).into()))
}

/// With `workers`, a signal ends only the rules, so that the hook is always removed. `checks` learns how that went.
async fn probe(client: &Client, project: Target, workers: &mut Workers, checks: &mut Vec<Finding>) -> Vec<Finding> {
    let (mut scratch, all) = (ScratchHook::on(client, project), Vec::from_iter(Rule::iter()));
    let (created, has_failed) = (scratch.create().await, Cell::new(false));
    let attempt = async |rule: &Rule| {
        if has_failed.get() {
            return Finding::new(rule.into(), Status::Skipped, "an earlier rule could not be tried");
        }
        let finding = rule.attempt(&scratch).await;
        has_failed.set(finding.status == Status::Failed);
        finding
    };
    let endings = workers.run(if created.is_ok() { &all } else { &[] }, "rule", attempt).await;
    let findings = Vec::from_iter(endings.into_iter().map(|(rule, ending)| match ending {
        WorkOutcome::Done(finding) => finding,
        WorkOutcome::Interrupted => Finding::new(rule.into(), Status::Skipped, "interrupted"),
    }));
    checks.extend(created.err().map(|why| Finding::new("scratch-hook", Status::Failed, why)));
    checks.push(match scratch.remove().await {
        Ok(()) => Finding::new("clean-up", Status::Ok, "no scratch hook is left"),
        Err(why) => Finding::new("clean-up", Status::Failed, why),
    });
    findings
}
