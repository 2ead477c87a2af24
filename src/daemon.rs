//! What the two long-running commands share: logs and signals.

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

pub fn start_logging(format: LogFormat) {
    let level = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // Libraries stay silent at every level: kube, for one, logs the whole of a reply that it cannot parse.
    let own = filter_fn(|metadata| metadata.target().starts_with(env!("CARGO_CRATE_NAME")));
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_ansi(colour);
    let layer = match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer.json().flatten_event(true).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(level).with(own).with(layer).init();
}

/// For `-v`: a line on stderr for each request to GitLab.
pub fn log_requests() {
    let of_requests =
        filter_fn(|metadata| metadata.target().starts_with(concat!(env!("CARGO_CRATE_NAME"), "::gitlab")));
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false).with_level(false).with_ansi(false);
    // An error only says that it is on already.
    let _ = tracing_subscriber::registry().with(of_requests).with(layer).try_init();
}

/// Resolves, for each of its clones, once the process is asked to stop.
pub type Stop = Shared<BoxFuture<'static, ()>>;

pub fn stop_signal() -> std::io::Result<Stop> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let either = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
    };
    Ok(either.boxed().shared())
}
