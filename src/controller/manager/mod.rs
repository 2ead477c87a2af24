//! One term as leader: its parts, and running what the queue says is due.
//!
//! All of it starts from a fresh list, so a replica never acts on what it saw before another one led.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{Instrument, error, error_span};

use super::access::{OutageDetector, SessionManager, Sessions};
use super::cache::Cache;
use super::cluster::{Enqueuer, Events, Fence, Installation, ObjectClient, SecretReader, StatusWriter, Watches};
use super::context::Context;
use super::environment::Environment;
use super::key::{ObjectKey, Task};
use super::queue::{Cause, Dequeued, Queue, QueueRequest, QueueSender, Requeue};
use super::telemetry::{Health, Metrics, Role};
use super::{connection, delivery, set, webhook};
use crate::api::Kind;
use crate::daemon::Stop;
use crate::fair_queue::FlowKey;
use crate::gitlab::{Pool, PoolOptions};

/// How long passes in progress get at shutdown. Cutting one short is safe, as a crash is.
const TASK_DRAIN: Duration = Duration::from_secs(3);
const EVENT_DRAIN: Duration = Duration::from_secs(1);

/// Returns at `stop`. Dropping it ends all that it started.
pub async fn lead(installation: &Installation, health: &Health, lease: &str, fence: Fence, stop: Stop) {
    let Installation { options, env, .. } = installation;
    let client = &env.api_server;
    let Environment { clock, rng, .. } = *env;
    let cache = &Arc::new(Cache::new(&installation.namespace));
    let sessions = &Arc::new(Sessions::default());
    let (queue, requests) = QueueSender::new();
    let (events, publisher) = Events::new(clock);

    let enqueuer = Enqueuer { cache, queue: &queue };
    let objects =
        &ObjectClient { client, cache, enqueuer, fence: fence.clone(), selector: options.selector.as_deref() };
    let secrets = &SecretReader { client, cache, selector: options.secret_selector.as_deref(), rng };
    let access = SessionManager {
        cache,
        sessions,
        secrets,
        pool: gitlab_pool(installation, health.metrics.clone(), fence),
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
        access,
        outages: OutageDetector { enqueuer, clock, rng },
        metrics: &health.metrics,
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
    health.set_role(lease, Role::Leader { cache: cache.clone(), sessions: sessions.clone() });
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

fn gitlab_pool(Installation { options, env, .. }: &Installation, metrics: Arc<Metrics>, fence: Fence) -> Pool {
    Pool::new(PoolOptions {
        connector: env.gitlab.clone(),
        clock: env.clock.0,
        timeout: options.request_timeout.get(),
        may_write: Box::new(move || fence.is_open()),
        on_request: Box::new(move |method, status| metrics.count_request(method, status)),
        on_wait: |wait| tracing::debug!(?wait, "a listing waits for its rate limit"),
    })
}

/// Work that shares workers. Each connection has its own, so a slow GitLab holds up no other.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    /// For what calls no GitLab.
    Kubernetes,
    Reconciles(ObjectKey),
    /// Deliveries, listings and the checks of the connection itself, which must not compete with reconciles.
    Background(ObjectKey),
}

/// For a task that no party has asked for.
fn default_flow(task: &Task) -> FlowKey {
    let cause = match task {
        Task::List(set) => Cause::Set(&set.name),
        // Everybody waits for its probes.
        Task::Reconcile(key) if key.kind.is_connection() => Cause::Edit,
        Task::Reconcile(_) | Task::Deliver(_) => Cause::Resync,
    };
    cause.flow(&task.key().namespace)
}

struct Dispatcher<'a> {
    cache: &'a Cache,
    connections: connection::Reconciler<'a>,
    webhooks: webhook::Reconciler<'a>,
    sets: set::Reconciler<'a>,
    discovery: &'a set::Discovery<'a>,
    deliveries: &'a delivery::DeliveryWorkers<'a>,
}

impl Dispatcher<'_> {
    async fn run(&self, workers: usize, mut requests: UnboundedReceiver<(Task, QueueRequest)>, mut stop: Stop) {
        let (mut queue, mut running, mut received) = (Queue::new(workers), FuturesUnordered::new(), Vec::new());
        loop {
            let started = queue.start(Instant::now(), |task| (self.lane_of(task), default_flow(task)));
            running.extend(started.into_iter().map(|(task, dequeued)| self.run_task(task, dequeued)));
            let timer = queue.next_timer();
            tokio::select! {
                biased;
                () = &mut stop => break,
                _ = requests.recv_many(&mut received, 256) => {
                    received.drain(..).for_each(|(task, request)| queue.enqueue(task, request, Instant::now()));
                }
                Some((task, next)) = running.next() => queue.finish(task, next, Instant::now()),
                () = sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
            }
            // Thousands of passes in a row can need no call, and the Lease is renewed in this same task.
            tokio::task::coop::consume_budget().await;
        }
        let _ = timeout(TASK_DRAIN, running.count()).await;
    }

    fn lane_of(&self, task: &Task) -> Lane {
        match (self.cache.connection_of(task.key()), task) {
            (None, _) => Lane::Kubernetes,
            (_, Task::Reconcile(key)) if key.kind == Kind::ProjectWebhookSet => Lane::Kubernetes,
            (Some(connection), Task::Reconcile(key)) if *key != connection => Lane::Reconciles(connection),
            (Some(connection), _) => Lane::Background(connection),
        }
    }

    async fn run_task(&self, task: Task, dequeued: Dequeued) -> (Task, Option<Requeue>) {
        let key = task.key();
        if !self.cache.request_watches_for(key) {
            return (task, None);
        }
        let work = match (&task, key.kind) {
            (Task::Deliver(_), _) => self.deliveries.run(key).boxed_local(),
            (Task::List(_), _) => self.discovery.run(key, dequeued).boxed_local(),
            (_, Kind::GitLabConnection | Kind::ClusterGitLabConnection) => {
                self.connections.reconcile(key, dequeued.line).boxed_local()
            }
            (_, Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook) => {
                self.webhooks.reconcile(key, dequeued).boxed_local()
            }
            (_, Kind::ProjectWebhookSet) => self.sets.reconcile(key).boxed_local(),
        };
        // At the level of errors, so that every line names its object whatever RUST_LOG says.
        let work = work.instrument(error_span!("reconcile", object = %key));
        let next = AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| {
            error!(object = %key, "the pass panicked, which is a bug in glhook; trying again in a minute");
            Some(Requeue::routine(Instant::now() + Duration::from_secs(60)))
        });
        (task, next)
    }
}
