//! The `glhook` command line: parses the arguments, runs one command, and turns its result into an exit code.
//!
//! Each module imports only from the rows below its own.
//!
//! | Module | Job |
//! |---|---|
//! | `commands` | A file or folder for each command |
//! | `batch`, `read_hooks` | What `plan`, `apply` and `delete` share; what `list` and `import` share |
//! | `args` | The flags and arguments that several commands take |
//! | `retry`, `redact` | Retries of GitLab calls; hiding a hook's secrets in the output |
//! | `output` | Writing to stdout and stderr |

mod args;
mod batch;
mod commands;
mod output;
mod read_hooks;
mod redact;
mod retry;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::{Builder, Runtime};

use self::args::input::InvalidInput;
use self::commands::{apply, crds, delete, doctor, events, import, list, plan, resend, test, validate};
use crate::daemon::{self, LogFormat};
use crate::{controller, relay};

/// At most this many errors in the manifests are printed on stderr. The last line still counts them all.
const MAX_ERRORS_SHOWN: usize = 50;

/// Keeps GitLab webhooks equal to manifests, as a Kubernetes operator or from the command line.
#[derive(Parser)]
#[command(
    name = "glhook",
    version,
    max_term_width = 120,
    after_help = "\
Examples:
  export GITLAB_URL=https://gitlab.example.com GITLAB_TOKEN=...
  glhook doctor acme/shop                    Check that glhook will work there
  glhook list --group acme                   Show the hooks that exist, and whose they are
  glhook import --group acme > hooks.yaml    Write manifests for them
  glhook plan -f hooks.yaml                  Show what would change
  glhook events acme/shop ci                 List a hook's recent deliveries"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the operator
    #[command(after_help = "\
Examples:
  glhook run                                       In a pod, or against KUBECONFIG
  glhook run --leader-elect --selector shard=a     One replica of one shard
  RUST_LOG=debug glhook run --namespace shop       Log every request to GitLab")]
    Run(Daemon<controller::Options>),
    /// Print the CustomResourceDefinitions
    #[command(after_help = "Example:\n  glhook crds | kubectl apply --server-side -f -")]
    Crds,
    Doctor(doctor::Args),
    Validate(validate::Args),
    Plan(plan::Args),
    Apply(apply::Args),
    Delete(delete::Args),
    List(list::Args),
    Import(import::Args),
    Events(events::Args),
    Test(test::Args),
    Resend(resend::Args),
    /// Turn Naver Cloud SourceCommit deliveries into GitLab ones
    #[command(after_help = "\
The secret in the path and the token for the receiver come from GLHOOK_RELAY_SECRET and GLHOOK_RELAY_TOKEN, or from files.

Example:
  glhook relay --forward-to https://argocd.example.com/api/webhook --default-branch main")]
    Relay(Daemon<relay::Options>),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(glhook completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// The flags of a command that runs until it is stopped.
#[derive(clap::Args)]
struct Daemon<Options: clap::Args> {
    #[command(flatten)]
    options: Options,
    /// Format of the log; RUST_LOG sets its level
    #[arg(long, env = "GLHOOK_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

impl<Options: clap::Args> Daemon<Options> {
    /// Sets up logging, the limit on open files and the stop signal, and then runs the operator or the relay until it ends.
    async fn run(self, run: impl AsyncFnOnce(Options, daemon::Stop) -> anyhow::Result<()>) -> anyhow::Result<ExitCode> {
        daemon::start_logging(self.log_format);
        daemon::raise_open_file_limit();
        let stop = daemon::stop_signal()?;
        run(self.options, stop).await?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Runs the command that the process's arguments name, and returns the exit code.
pub fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(error) => return report_usage_error(&error),
    };
    match runtime_for(&command).and_then(|runtime| runtime.block_on(run(command))) {
        Ok(code) => code,
        Err(error) => {
            report_command_error(&error);
            ExitCode::FAILURE
        }
    }
}

/// Prints clap's message and returns the exit code. clap also reports `--help` and `--version` as errors.
fn report_usage_error(error: &clap::Error) -> ExitCode {
    // clap quotes the value that it rejects, and that value can be a URL with a password in it.
    let text = error.to_string();
    let masked = crate::credentials::masked(&text);
    let _ = if masked == text { error.print() } else { write!(std::io::stderr(), "{masked}") };
    // clap's own exit code for a usage error is 2. glhook exits with 1, because 2 means that a plan has changes.
    if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Prints the error that ended a command. If the manifests were invalid, their errors are listed first.
fn report_command_error(error: &anyhow::Error) {
    if let Some(InvalidInput(manifest_errors)) = error.downcast_ref() {
        for manifest_error in manifest_errors.iter().take(MAX_ERRORS_SHOWN) {
            output::error(&manifest_error.to_string());
        }
    }
    output::error(&format!("{error:#}"));
}

/// Builds the tokio runtime. The operator gets a single thread: it is one future and spawns no task, so more threads
/// would only pass each of its requests back and forth.
fn runtime_for(command: &Command) -> anyhow::Result<Runtime> {
    let mut builder = match command {
        Command::Run(_) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    Ok(builder.enable_all().build()?)
}

async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(daemon) => daemon.run(controller::run).await,
        Command::Relay(daemon) => daemon.run(relay::run).await,
        Command::Crds => crds::run(),
        Command::Doctor(args) => doctor::run(args).await,
        Command::Validate(args) => validate::run(args),
        Command::Delete(args) => delete::run(args).await,
        Command::List(args) => list::run(args).await,
        Command::Plan(args) => plan::run(args).await,
        Command::Apply(args) => apply::run(args).await,
        Command::Import(args) => import::run(args).await,
        Command::Events(args) => events::run(args).await,
        Command::Test(args) => test::run(args).await,
        Command::Resend(args) => resend::run(args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "glhook", &mut script);
            output::print(&String::from_utf8_lossy(&script))?;
            Ok(ExitCode::SUCCESS)
        }
    }
}
