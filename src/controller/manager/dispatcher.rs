//! The loop that takes due tasks from the work queue and runs each on its reconciler, as kube's `Controller::run` does.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{Instrument, error, error_span};

use crate::api::Kind;
use crate::controller::cache::Cache;
use crate::controller::change_hashes::digest;
use crate::controller::object_key_and_task::{ObjectKey, Task};
use crate::controller::queue::{Cause, Dequeued, Queue, QueueRequest, Requeue, TaskClass};
use crate::controller::{connection, delivery, set, webhook};
use crate::daemon::Stop;
use crate::fair_queue::FlowKey;

/// At shutdown, the running tasks get this long to finish. Cancelling one after that is safe, because every task must
/// survive a crash at any point.
const TASK_DRAIN: Duration = Duration::from_secs(3);
/// The dispatcher moves at most this many newly sent tasks from its channel into the work queue before it starts the
/// tasks that are due.
const REQUESTS_PER_BATCH: usize = 256;
const RETRY_AFTER_PANIC: Duration = Duration::from_secs(60);

/// A `Lane` is a class of tasks that share workers. Each connection has lanes of its own, so a slow GitLab does not
/// hold up the work for any other.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    /// The tasks that make no call to GitLab share these workers.
    Kubernetes,
    /// The reconciles of the webhooks that use one connection share these workers.
    Reconciles(ObjectKey),
    /// These workers test a connection's hooks, resend their deliveries, list the projects of its Sets, and reconcile
    /// the connection itself. They are separate so that this work never occupies the workers that reconcile webhooks.
    Background(ObjectKey),
}

/// Chooses the flow for a task that was enqueued without a stated reason, such as an edit or a changed Secret. A flow
/// is a waiting line of tasks with the same reason and namespace, and the flows take turns at the workers.
fn default_flow(task: &Task) -> FlowKey {
    let cause = match task {
        Task::ListProjects(set) => Cause::Set(&set.name),
        // A connection's reconcile is queued like a user's edit, because while GitLab is down, every object that uses
        // the connection waits for that reconcile to find that GitLab is back.
        Task::Reconcile(key) if key.kind.is_connection() => Cause::Edit,
        Task::Reconcile(_) | Task::Deliver(_) => Cause::Resync,
    };
    cause.flow(&task.key().namespace)
}

/// The `Dispatcher` hands each task from the work queue to the reconciler or worker for its kind.
pub struct Dispatcher<'a> {
    pub cache: &'a Cache,
    pub connections: connection::Reconciler<'a>,
    pub webhooks: webhook::Reconciler<'a>,
    pub sets: set::Reconciler<'a>,
    pub discovery: &'a set::Discovery<'a>,
    pub deliveries: &'a delivery::DeliveryWorkers<'a>,
}

impl Dispatcher<'_> {
    /// Puts the tasks from `requests` into the work queue, and runs them as they fall due, until `stop`. `workers` is
    /// the size of each worker pool.
    pub async fn run(&self, workers: usize, mut requests: UnboundedReceiver<(Task, QueueRequest)>, mut stop: Stop) {
        let mut queue = Queue::new(workers);
        let mut running = FuturesUnordered::new();
        let mut received = Vec::new();
        loop {
            for (task, dequeued) in queue.start(Instant::now(), |task| self.classify(task)) {
                running.push(self.run_task(task, dequeued));
            }
            let timer = queue.next_timer();
            tokio::select! {
                biased;
                () = &mut stop => break,
                _ = requests.recv_many(&mut received, REQUESTS_PER_BATCH) => {
                    for (task, request) in received.drain(..) {
                        queue.enqueue(task, request, Instant::now());
                    }
                }
                Some((task, next)) = running.next() => queue.finish(task, next, Instant::now()),
                () = sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
            }
            // Thousands of reconciles in a row can finish without waiting for any I/O. The Lease is renewed in this
            // same tokio task, so the loop yields from time to time to let that happen.
            tokio::task::coop::consume_budget().await;
        }
        let _ = timeout(TASK_DRAIN, running.count()).await;
    }

    fn classify(&self, task: &Task) -> TaskClass<Lane> {
        let lane = self.lane_of(task);
        let connection = match &lane {
            Lane::Kubernetes => None,
            Lane::Reconciles(connection) | Lane::Background(connection) => self.cache.connections.get(connection),
        };
        let gitlab = connection.and_then(|connection| connection.address()).map(digest);
        TaskClass { lane, gitlab, default_flow: default_flow(task) }
    }

    fn lane_of(&self, task: &Task) -> Lane {
        let Some(connection) = self.cache.connection_of(task.key()) else { return Lane::Kubernetes };
        match task {
            Task::Reconcile(key) if key.kind == Kind::ProjectWebhookSet => Lane::Kubernetes,
            Task::Reconcile(key) if *key != connection => Lane::Reconciles(connection),
            Task::Reconcile(_) | Task::Deliver(_) | Task::ListProjects(_) => Lane::Background(connection),
        }
    }

    /// Runs one task, and returns it with the time at which to run it again. A panic in the task is logged and the task
    /// is retried later, so that one object cannot bring the operator down.
    async fn run_task(&self, task: Task, dequeued: Dequeued) -> (Task, Option<Requeue>) {
        let key = task.key();
        // A task is skipped until the watches that it reads from have synced. Its object is enqueued again then.
        if !self.cache.proceed_or_defer(key) {
            return (task, None);
        }
        let work = match (&task, key.kind) {
            (Task::Deliver(_), _) => self.deliveries.run(key).boxed_local(),
            (Task::ListProjects(_), _) => self.discovery.run(key, dequeued).boxed_local(),
            (_, Kind::GitLabConnection | Kind::ClusterGitLabConnection) => {
                self.connections.reconcile(key, dequeued.pool_priority).boxed_local()
            }
            (_, Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook) => {
                self.webhooks.reconcile(key, dequeued).boxed_local()
            }
            (_, Kind::ProjectWebhookSet) => self.sets.reconcile(key).boxed_local(),
        };
        // The span has the error level, so that every log line names its object whatever level `RUST_LOG` selects.
        let work = work.instrument(error_span!("reconcile", object = %key));
        let next = match AssertUnwindSafe(work).catch_unwind().await {
            Ok(next) => next,
            Err(_) => {
                error!(object = %key, "the reconcile panicked, which is a bug in glhook; trying again in a minute");
                Some(Requeue::routine(Instant::now() + RETRY_AFTER_PANIC))
            }
        };
        (task, next)
    }
}
