//! The operator.
//!
//! ```text
//! watches --> stores, dependents --> queue --> connection | webhook | set | delivery
//!                                                      `--> status, Events, metrics
//! ```
//!
//! All of that lasts for one term as leader and starts from a fresh list, so a
//! replica never acts on what it saw before another one led.

mod cluster;
mod conditions;
mod connection;
mod context;
mod delivery;
mod dispatch;
mod events;
mod grants;
mod lease;
mod metrics;
mod object;
mod options;
mod pace;
mod queue;
mod references;
mod seams;
mod session;
mod set;
mod startup;
mod watches;
mod webhook;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use hyper::StatusCode;
use parking_lot::Mutex;
use tracing::{info, warn};

use self::context::Context;
use self::lease::{Elector, Fence};
use self::metrics::Metrics;
pub use self::options::Options;
pub use self::seams::Seams;
use self::startup::Installation;
use crate::daemon::Stop;
use crate::http;

/// What the HTTP endpoints show.
#[derive(Default)]
pub struct Health {
    ready: AtomicBool,
    metrics: Arc<Metrics>,
    term: Mutex<Weak<Context>>,
}

impl Health {
    fn respond(&self, path: &str) -> http::Response {
        match path {
            "/healthz" => http::text(StatusCode::OK, "ok"),
            "/readyz" if self.ready.load(Ordering::Relaxed) => http::text(StatusCode::OK, "ok"),
            "/readyz" => http::text(StatusCode::SERVICE_UNAVAILABLE, "not ready: still reading from the API server"),
            "/metrics" => self.metrics.scrape(self.term.lock().upgrade().as_deref()),
            _ => http::text(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
        }
    }
}

pub async fn run(options: Options, stop: Stop) -> anyhow::Result<()> {
    let health = Arc::new(Health::default());
    let (listener, shown) = (http::listen(options.http_addr, "--http-addr").await?, health.clone());
    tokio::spawn(http::serve(listener, std::future::pending::<()>(), move |request| {
        std::future::ready(shown.respond(request.uri().path()))
    }));
    let seams = Seams {
        api_server: startup::connect().await?,
        gitlab: crate::gitlab::transport::network(options.request_timeout.get()),
        clock: jiff::Timestamp::now,
        host: std::env::var("HOSTNAME").unwrap_or_else(|_| "glhook".into()),
    };
    operate(options, seams, &health, stop).await
}

/// The whole operator as one future, which starts no task.
pub async fn operate(options: Options, seams: Seams, health: &Health, stop: Stop) -> anyhow::Result<()> {
    seams::CLOCK.set(seams.clock);
    let installation = tokio::select! {
        biased;
        installation = Installation::discover(options, seams) => Arc::new(installation?),
        () = stop.clone() => return Ok(()),
    };
    info!(version = env!("CARGO_PKG_VERSION"), owner_id = %installation.owner, "started");

    let elector = Elector::new(&installation);
    if !installation.options.leader_elect {
        health.metrics.set_leading(elector.name(), true);
        lead(&installation, health, Fence::open(), stop).await;
        return Ok(());
    }
    loop {
        health.metrics.set_leading(elector.name(), false);
        health.ready.store(true, Ordering::Relaxed);
        let fence = tokio::select! {
            biased;
            fence = elector.acquire() => fence,
            () = stop.clone() => break,
        };
        info!(lease = elector.name(), "leading");
        health.metrics.set_leading(elector.name(), true);
        tokio::select! {
            biased;
            () = elector.hold(&fence) => warn!(lease = elector.name(), "lost the lease; standing by"),
            () = lead(&installation, health, fence.clone(), stop.clone()) => break,
        }
    }
    elector.release().await;
    Ok(())
}

/// One term. Dropping it ends every task that it started.
async fn lead(installation: &Arc<Installation>, health: &Health, fence: Fence, stop: Stop) {
    let (context, triggers, notices) = Context::new(installation.clone(), health.metrics.clone(), fence);
    *health.term.lock() = Arc::downgrade(&context);
    let mut background = FuturesUnordered::new();
    background.push(events::publish(context.cluster.clone(), notices).boxed());
    let listed = watches::start(&context, &mut background);
    let work = async {
        tokio::select! {
            biased;
            () = listed => health.ready.store(true, Ordering::Relaxed),
            () = stop.clone() => return,
        }
        info!("watching");
        dispatch::run(&context, triggers, stop).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), context.events.flush()).await;
    };
    tokio::select! {
        biased;
        () = background.collect::<()>() => {}
        () = work => {}
    }
}
