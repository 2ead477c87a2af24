//! Running what the queue says is due.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until};
use tracing::{Instrument, error, error_span};

use super::context::{Context, Triggers};
use super::pace::Next;
use super::queue::{Lane, Queue, Task};
use super::{connection, delivery, session, set, webhook};
use crate::api::Kind;
use crate::daemon::Stop;
use crate::gitlab::Priority;

/// How long passes in progress get at shutdown. Cutting one short is safe, as a crash is.
const DRAIN: Duration = Duration::from_secs(3);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

pub async fn run(context: &Arc<Context>, mut triggers: Triggers, mut stop: Stop) {
    let mut queue = Queue::new(context.options().concurrency.into());
    let (mut running, mut sweeps, mut asked) =
        (FuturesUnordered::new(), tokio::time::interval(SWEEP_INTERVAL), Vec::new());
    loop {
        for (task, lane) in queue.start(Instant::now(), |task, priority| lane_of(context, task, priority)) {
            running.push(pass(context.clone(), task.clone()).map(|next| (task, lane, next)));
        }
        let timer = queue.next_timer();
        tokio::select! {
            biased;
            _ = triggers.recv_many(&mut asked, 256) => {
                asked.drain(..).for_each(|(task, next)| queue.schedule(task, next, Instant::now()));
            }
            Some((task, lane, next)) = running.next() => queue.finish(task, &lane, next, Instant::now()),
            () = sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
            _ = sweeps.tick() => context.references.sweep(|key| context.holds(key)),
            () = &mut stop => break,
        }
    }
    let _ = tokio::time::timeout(DRAIN, async { while running.next().await.is_some() {} }).await;
}

fn lane_of(context: &Context, task: &Task, priority: Priority) -> Lane {
    let (Task::Reconcile(key) | Task::Deliver(key)) = task;
    let reference = match key.kind {
        Kind::GitLabConnection | Kind::ClusterGitLabConnection => {
            return Lane { connection: Some(key.clone()), priority, aside: true };
        }
        Kind::ProjectWebhookSet => context.sets.get(key).and_then(|set| set.spec.as_ref().ok()?.connection_ref.clone()),
        Kind::ProjectWebhook | Kind::GroupWebhook => {
            context.webhooks.get(key).and_then(|webhook| webhook.spec.as_ref().ok()?.connection_ref.clone())
        }
    };
    let mut candidates = session::candidates(&key.namespace, &reference.unwrap_or_default()).into_iter();
    let connection = candidates.find(|connection| context.connections.get(connection).is_some());
    Lane { connection, priority, aside: matches!(task, Task::Deliver(_)) }
}

async fn pass(context: Arc<Context>, task: Task) -> Option<Next> {
    let (Task::Reconcile(key) | Task::Deliver(key)) = &task;
    let work = match (&task, key.kind) {
        (Task::Deliver(_), _) => delivery::run(&context, key).boxed(),
        (_, Kind::GitLabConnection | Kind::ClusterGitLabConnection) => connection::reconcile(&context, key).boxed(),
        (_, Kind::ProjectWebhook | Kind::GroupWebhook) => webhook::reconcile(&context, key).boxed(),
        (_, Kind::ProjectWebhookSet) => set::reconcile(&context, key).boxed(),
    };
    // At the level of errors, so that every line names its object whatever RUST_LOG says.
    let work = work.instrument(error_span!("reconcile", object = %key));
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| {
        error!(object = %key, "the pass panicked, which is a bug in glhook; trying again in a minute");
        Some(Next { at: Instant::now() + Duration::from_secs(60), priority: Priority::Routine })
    })
}
