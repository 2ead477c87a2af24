//! The loop that takes due tasks from the work queue and runs each on its reconciler.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{Instrument, error, error_span};

use crate::api::Kind;
use crate::controller::cache::Cache;
use crate::controller::key::{ObjectKey, Task};
use crate::controller::queue::{Cause, Dequeued, Queue, QueueRequest, Requeue};
use crate::controller::{connection, delivery, set, webhook};
use crate::daemon::Stop;
use crate::fair_queue::FlowKey;

/// How long passes in progress get at shutdown. Cutting one short is safe, as a crash is.
const TASK_DRAIN: Duration = Duration::from_secs(3);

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

pub struct Dispatcher<'a> {
    pub cache: &'a Cache,
    pub connections: connection::Reconciler<'a>,
    pub webhooks: webhook::Reconciler<'a>,
    pub sets: set::Reconciler<'a>,
    pub discovery: &'a set::Discovery<'a>,
    pub deliveries: &'a delivery::DeliveryWorkers<'a>,
}

impl Dispatcher<'_> {
    pub async fn run(&self, workers: usize, mut requests: UnboundedReceiver<(Task, QueueRequest)>, mut stop: Stop) {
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
