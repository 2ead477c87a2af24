//! This file sets up logging, the limit on open files and shutdown signals for the two long-running commands: the
//! operator, and the relay that forwards another Git service's webhooks in GitLab's format. It also sets up the log of
//! requests to GitLab that the other commands print with `-v`.

use std::io::IsTerminal;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::{LevelFilter, filter_fn};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Starts logging to stderr, at the level that `RUST_LOG` sets or else at `info`.
pub fn start_logging(format: LogFormat) {
    let level = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // The logs of libraries are dropped at every level, because they can leak secrets. For example, kube logs the whole
    // body of a response that it cannot parse.
    let only_glhook = filter_fn(|metadata| metadata.target().starts_with(env!("CARGO_CRATE_NAME")));
    let allows_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let uses_colour = std::io::stderr().is_terminal() && allows_colour;
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_ansi(uses_colour);
    let layer = match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(level).with(only_glhook).with(layer).init();
}

/// Starts printing a line on stderr for each request to GitLab, which is what the `-v` flag asks for.
pub fn log_requests() {
    let only_gitlab_client =
        filter_fn(|metadata| metadata.target().starts_with(concat!(env!("CARGO_CRATE_NAME"), "::gitlab")));
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_level(false).with_ansi(false);
    // The result is ignored, because the only possible error is that logging has already been started.
    let _ = tracing_subscriber::registry().with(only_gitlab_client).with(layer).try_init();
}

/// Raises the soft limit on open files to the hard limit, as every Go program does. The usual soft limit of 1,024 is
/// too low for the watches of 150 namespaces, each of which takes a socket.
pub fn raise_open_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files; if they run out, raise it with ulimit -n");
    }
}

/// `Stop` is a future that resolves when the process is asked to shut down. It can be cloned, and every clone resolves.
pub type Stop = Shared<BoxFuture<'static, ()>>;

/// Installs handlers for SIGTERM and SIGINT, and returns a future that resolves when either signal arrives.
pub fn stop_signal() -> std::io::Result<Stop> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let either = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
    };
    Ok(either.boxed().shared())
}
