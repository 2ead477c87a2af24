//! Kubernetes Events, with a log line for each. They are best effort, and no pass waits for one.
//! A Set's children each have their log line, and share an Event on the Set.

use std::time::Duration;

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use kube::api::{Api, PostParams};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};

use super::api_error::BACKOFF;
use super::client::within_deadline;
use super::event_batches::{Batches, EventKey};
use super::event_target::{EventTarget, ObjectRef};
use crate::api::API_VERSION;
use crate::controller::environment::{Clock, Environment};
use crate::text::{clipped, shown};

const QUEUE_CAPACITY: usize = 4096;
/// Few, so that Events yield to the writes that matter.
const WRITERS: usize = 2;
const TRIES_FOR_WARNINGS: u32 = 3;
const BATCH_TICK: Duration = Duration::from_secs(1);

struct PendingEvent {
    event_key: EventKey,
    note: String,
    at: Timestamp,
}

pub struct Events {
    queue: mpsc::Sender<PendingEvent>,
    batches: Mutex<Batches>,
    clock: Clock,
}

/// The other end, which makes the calls.
pub struct Publisher(mpsc::Receiver<PendingEvent>);

impl Events {
    pub fn new(clock: Clock) -> (Self, Publisher) {
        let (queue, pending_events) = mpsc::channel(QUEUE_CAPACITY);
        (Self { queue, batches: Mutex::default(), clock }, Publisher(pending_events))
    }

    pub fn normal(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.record(event_target, false, reason, note);
    }

    pub fn warning(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.record(event_target, true, reason, note);
    }

    fn record(&self, EventTarget { own, set }: EventTarget, is_warning: bool, reason: &str, note: &str) {
        let note = &shown(note);
        match is_warning {
            true => warn!(reason, "{note}"),
            false => info!(reason, "{note}"),
        }
        let event_key = |regarding| EventKey { regarding, is_warning, reason: reason.into() };
        match set {
            Some(set) => self.batches.lock().add(event_key(set), &own.key.name, note, self.clock.now().instant),
            None => self.send(event_key(own), note),
        }
    }

    fn send(&self, event_key: EventKey, note: &str) {
        // A flood of good news leaves room for warnings.
        if event_key.is_warning || self.queue.capacity() > QUEUE_CAPACITY / 4 {
            let _ =
                self.queue.try_send(PendingEvent { event_key, note: clipped(note, 1024), at: self.clock.now().wall });
        }
    }

    /// Never returns.
    pub async fn send_batches(&self) {
        loop {
            sleep(BATCH_TICK).await;
            self.close_batches(Some(self.clock.now().instant));
        }
    }

    fn close_batches(&self, now: Option<Instant>) {
        self.batches.lock().close(now).into_iter().for_each(|(event_key, note)| self.send(event_key, &note));
    }

    /// Waits until every Event has been handed to a writer.
    pub async fn flush(&self) {
        self.close_batches(None);
        let _ = self.queue.reserve_many(QUEUE_CAPACITY).await;
    }
}

impl Publisher {
    /// kube's `Recorder` is not used: it merges Events of one reason, and keeps only the first note.
    pub async fn run(mut self, env: &Environment) {
        let pending_events = futures::stream::poll_fn(|waker| self.0.poll_recv(waker));
        pending_events.for_each_concurrent(WRITERS, |pending| publish(pending, env)).await;
    }
}

async fn publish(pending: PendingEvent, env: &Environment) {
    // Kubernetes keeps the Events of cluster-scoped objects in `default`.
    let events = Api::<Event>::namespaced(
        env.api_server.clone(),
        pending.event_key.regarding.key.namespace_if_any().unwrap_or("default"),
    );
    let (tries, event) = (if pending.event_key.is_warning { TRIES_FOR_WARNINGS } else { 1 }, pending.into_event(env));
    for earlier_failures in 0..tries {
        match within_deadline(events.create(&PostParams::default(), &event)).await {
            // A namespace that is being deleted takes no Events.
            Err(error) if !error.is_forbidden() && !error.is_outdated() => {
                debug!(failure = %error, "cannot publish an Event");
                sleep(BACKOFF.wait(earlier_failures, error.retry_after(), env.rng.jitter())).await;
            }
            _ => break,
        }
    }
}

impl PendingEvent {
    fn into_event(self, env: &Environment) -> Event {
        let Self { event_key: EventKey { regarding: ObjectRef { key, uid }, is_warning, reason }, note, at } = self;
        let stem = key.name[..key.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        Event {
            metadata: ObjectMeta { name: Some(format!("{stem}.{:016x}", env.rng.number())), ..ObjectMeta::default() },
            regarding: Some(ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(key.kind.to_string()),
                namespace: key.namespace_if_any().map(Into::into),
                name: Some(key.name.to_string()),
                uid: Some(uid),
                ..ObjectReference::default()
            }),
            type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(note),
            event_time: Some(MicroTime(at)),
            reporting_controller: Some("glhook.dev/operator".into()),
            reporting_instance: Some(clipped(&env.host, 128)),
            ..Event::default()
        }
    }
}
