//! The operator, which `glhook run` starts. This file holds its entry points and the loop of leader election.
//!
//! Read `manager` next: it builds the cache, the watches, the work queue and the reconcilers, and runs them while this
//! replica is the leader. The modules here are layered, and each imports only from layers below its own.
//! `docs/architecture.md` describes the layers, and `tests/layout.rs` checks their order.

mod access;
mod cache;
mod change_hashes;
mod cluster;
mod conditions;
mod connection;
mod connection_grants;
mod context;
mod delivery;
mod injected_io;
mod manager;
mod object_key_and_task;
mod options;
mod queue;
mod set;
mod telemetry;
mod webhook;

use std::sync::Arc;

use tracing::{info, warn};

use self::cluster::{Fence, Installation, LeaderElector};
pub use self::injected_io::Environment;
#[cfg(test)]
pub use self::injected_io::{Clock, Rng};
pub use self::options::Options;
use self::telemetry::Role;
pub use self::telemetry::Telemetry;
use crate::daemon::Stop;
use crate::http_server;

/// Runs the operator against the real cluster and GitLab until `stop`, and serves its health and metrics endpoints.
pub async fn run(options: Options, stop: Stop) -> anyhow::Result<()> {
    let telemetry = Arc::new(Telemetry::default());
    let listener = http_server::listen(options.http_addr, "--http-addr").await?;
    let endpoints = telemetry.clone();
    tokio::spawn(http_server::serve(listener, std::future::pending::<()>(), move |request| {
        std::future::ready(endpoints.respond(request.uri().path()))
    }));
    let api_server = cluster::connect().await?;
    let env = Environment::real(api_server, options.request_timeout.get());
    operate(options, env, &telemetry, stop).await
}

/// Runs the operator in `env` until `stop`. With leader election, a replica that loses the Lease drops its cache and
/// all its work, and stands by until it can acquire the Lease again.
///
/// The whole operator is this one future, and spawns no task. That lets the deterministic simulation tests pause it, or
/// kill it at any call.
pub async fn operate(options: Options, env: Environment, telemetry: &Telemetry, stop: Stop) -> anyhow::Result<()> {
    let installation = tokio::select! {
        biased;
        () = stop.clone() => return Ok(()),
        installation = Installation::discover(options, env) => installation?,
    };
    info!(version = env!("CARGO_PKG_VERSION"), owner_id = %installation.owner, "started");

    let elector = LeaderElector::new(&installation);
    let lease = elector.name();
    if !installation.options.leader_elect {
        manager::lead(&installation, telemetry, lease, Fence::AlwaysOpen, stop).await;
        return Ok(());
    }
    loop {
        telemetry.set_role(lease, Role::Standby);
        let fence = tokio::select! {
            biased;
            () = stop.clone() => break,
            fence = elector.acquire() => fence,
        };
        info!(lease, "leading");
        tokio::select! {
            biased;
            () = elector.hold(&fence) => warn!(lease, "lost the lease; standing by"),
            () = manager::lead(&installation, telemetry, lease, fence.clone(), stop.clone()) => break,
        }
    }
    elector.release().await;
    Ok(())
}
