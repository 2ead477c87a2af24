//! Builds the cache, the watches and the reconcilers, and runs them for one period as the leader. It has the role of
//! controller-runtime's `Manager`.
//!
//! Each period starts with an empty cache and a fresh list of every kind, so a replica never acts on what it saw before
//! another replica was the leader.

mod dispatcher;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use self::dispatcher::Dispatcher;
use super::access::{OutageDetector, SessionManager, Sessions};
use super::cache::Cache;
use super::cluster::{
    CallLimit, Enqueuer, Events, Fence, Installation, ObjectClient, SecretReader, StatusWriter, Watches,
};
use super::context::Context;
use super::injected_io::Environment;
use super::queue::QueueSender;
use super::telemetry::{Metrics, Role, Telemetry};
use super::{connection, delivery, set, webhook};
use crate::daemon::Stop;
use crate::gitlab::{ClientPool, PoolOptions};

/// At shutdown, the operator waits this long for the queued Kubernetes Events to be sent.
const EVENT_DRAIN: Duration = Duration::from_secs(1);
/// The process makes at most this many reads and writes of glhook's own objects at a time. One namespace may have half
/// of them, which is more than one connection's default workers can use.
const OBJECT_CALLS: usize = 40;
/// The process reads at most this many Secrets and ConfigMaps at a time. They are few, because each can hold 1 MiB.
const SECRET_READS: usize = 8;

/// Does the work of the leader until `stop`. Dropping the future cancels everything that it has started, which is how
/// the work stops when the Lease is lost.
pub async fn lead(installation: &Installation, telemetry: &Telemetry, lease: &str, fence: Fence, stop: Stop) {
    let Installation { options, env, .. } = installation;
    let client = &env.api_server;
    let Environment { clock, rng, .. } = *env;
    let cache = &Arc::new(Cache::new(&installation.namespace));
    let sessions = &Arc::new(Sessions::default());
    let (queue, requests) = QueueSender::new();
    let (events, publisher) = Events::new(clock);

    let enqueuer = Enqueuer { cache, queue: &queue };
    let objects = &ObjectClient {
        client,
        cache,
        enqueuer,
        fence: fence.clone(),
        calls: CallLimit::new(OBJECT_CALLS),
        selector: options.selector.as_deref(),
    };
    let secrets = &SecretReader {
        client,
        cache,
        selector: options.secret_selector.as_deref(),
        calls: CallLimit::new(SECRET_READS),
        rng,
    };
    let session_manager = SessionManager {
        cache,
        sessions,
        secrets,
        pool: gitlab_pool(installation, telemetry.metrics.clone(), fence),
        allowed: &options.allowed_gitlabs,
        serves_cluster_connections: installation.serves_cluster_connections,
    };
    let ctx = &Context {
        options,
        owner: &installation.owner,
        cache,
        queue: &queue,
        enqueuer,
        objects,
        status_writer: StatusWriter { objects, events: &events, clock, rng },
        secrets,
        events: &events,
        session_manager,
        outages: OutageDetector { enqueuer, clock, rng },
        metrics: &telemetry.metrics,
        clock,
        rng,
    };
    let deliveries = &delivery::DeliveryWorkers::new(ctx);
    let discovery = &set::Discovery::new(ctx);
    let dispatcher = Dispatcher {
        cache,
        discovery,
        deliveries,
        connections: connection::Reconciler::new(ctx),
        webhooks: webhook::Reconciler::new(ctx, deliveries),
        sets: set::Reconciler::new(ctx, discovery),
    };

    let watches = Watches { installation, cache, enqueuer }.start();
    telemetry.set_role(lease, Role::Leader { cache: cache.clone(), sessions: sessions.clone() });
    let work = async {
        dispatcher.run(options.concurrency.into(), requests, stop).await;
        let _ = timeout(EVENT_DRAIN, events.flush()).await;
    };
    tokio::select! {
        biased;
        _ = watches => {}
        () = publisher.run(env) => {}
        () = events.send_batches() => {}
        () = work => {}
    }
}

/// Returns the pool that makes the GitLab clients. They count their requests in `metrics`, and refuse to write once
/// `fence` says that this replica may have lost the leader's Lease.
fn gitlab_pool(Installation { options, env, .. }: &Installation, metrics: Arc<Metrics>, fence: Fence) -> ClientPool {
    ClientPool::new(PoolOptions {
        connector: env.gitlab.clone(),
        clock: env.clock.0,
        check_write: Box::new(move || fence.check()),
        on_request: Box::new(move |method, status| metrics.count_request(method, status)),
        ..PoolOptions::with_timeout(options.request_timeout.get())
    })
}
