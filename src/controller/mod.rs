//! The operator. Imports go down this list, and never up.
//!
//! | | |
//! |---|---|
//! | `manager` | Hands each part what it uses, and runs the queue, for one term as leader |
//! | `webhook`, `set` | A reconciler each |
//! | `delivery`, `connection` | Reconcilers too, which those above also use |
//! | `telemetry` | Metrics and health |
//! | `cluster` | Every call to the API server |
//! | `cache` | What the watches have shown, with its indexes |
//! | `enqueue` | The queue, pace and back-off |
//! | `conditions`, `key`, `options`, `env` | What all of them share |

mod access;
mod cache;
mod cluster;
mod conditions;
mod connection;
mod context;
mod delivery;
mod environment;
mod grants;
mod hash;
mod key;
mod manager;
mod options;
mod queue;
mod set;
mod telemetry;
mod webhook;

use std::sync::Arc;

use tracing::{info, warn};

use self::cluster::{Fence, Installation, LeaderElector};
pub use self::environment::Environment;
#[cfg(test)]
pub use self::environment::{Clock, Rng};
pub use self::options::Options;
pub use self::telemetry::Health;
use self::telemetry::Role;
use crate::daemon::Stop;
use crate::http;

pub async fn run(options: Options, stop: Stop) -> anyhow::Result<()> {
    let health = Arc::new(Health::default());
    let (listener, shown) = (http::listen(options.http_addr, "--http-addr").await?, health.clone());
    tokio::spawn(http::serve(listener, std::future::pending::<()>(), move |request| {
        std::future::ready(shown.respond(request.uri().path()))
    }));
    let env = Environment::real(cluster::connect().await?, options.request_timeout.get());
    operate(options, env, &health, stop).await
}

/// The whole operator as one future, which starts no task. So a simulation can pause it, and kill it at any call.
pub async fn operate(options: Options, env: Environment, health: &Health, stop: Stop) -> anyhow::Result<()> {
    let installation = tokio::select! {
        biased;
        () = stop.clone() => return Ok(()),
        installation = Installation::discover(options, env) => installation?,
    };
    info!(version = env!("CARGO_PKG_VERSION"), owner_id = %installation.owner, "started");

    let elector = LeaderElector::new(&installation);
    let lease = elector.name();
    if !installation.options.leader_elect {
        manager::lead(&installation, health, lease, Fence::AlwaysOpen, stop).await;
        return Ok(());
    }
    loop {
        health.set_role(lease, Role::Standby);
        let fence = tokio::select! {
            biased;
            () = stop.clone() => break,
            fence = elector.acquire() => fence,
        };
        info!(lease, "leading");
        tokio::select! {
            biased;
            () = elector.hold(&fence) => warn!(lease, "lost the lease; standing by"),
            () = manager::lead(&installation, health, lease, fence.clone(), stop.clone()) => break,
        }
    }
    elector.release().await;
    Ok(())
}
