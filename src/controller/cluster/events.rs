//! Records Kubernetes Events, and writes a log line for each. Events are best effort: they go through a bounded queue,
//! and no reconcile waits for one. Each child of a Set gets its own log line, but the children share one Event on the
//! Set.
//!
//! This is the counterpart of kube's `Recorder`. That is not used, because it leaves the note out when it compares
//! Events. It would merge different Events that have the same reason, and keep only the first note.

use std::time::Duration;

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use kube::api::{Api, PostParams};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::{debug, info, warn};

use super::api_error::BACKOFF;
use super::client::within_deadline;
use super::event_batches::{Batches, EventKey, EventType, MergedEvent};
use super::event_target::{EventTarget, ObjectRef};
use crate::api::API_VERSION;
use crate::controller::injected_io::{Clock, Environment};
use crate::sanitize_text::{clipped, sanitized};

/// At most this many Events wait to be published. Further Events are dropped, though they are still logged.
const QUEUE_CAPACITY: usize = 4096;
/// The last quarter of the Event queue is kept for warnings, so that a flood of normal Events cannot crowd them out.
const RESERVED_FOR_WARNINGS: usize = QUEUE_CAPACITY / 4;
/// Only this many Events are sent at a time, so that they do not compete with the operator's more important writes.
const WRITERS: usize = 2;
/// A Warning Event is sent up to this many times if the API server fails. A Normal one is sent only once.
const TRIES_FOR_WARNINGS: u32 = 3;
/// The Events of a Set's children are merged in batches, which are examined this often to publish those that are due.
const BATCH_TICK: Duration = Duration::from_secs(1);
/// The API server limits an Event's `note` to this many bytes.
const MAX_NOTE_LENGTH: usize = 1024;
/// The API server limits an Event's `reportingInstance` to this many bytes.
const MAX_INSTANCE_LENGTH: usize = 128;
/// An Event's name starts with at most this many bytes of its object's name, which leaves room for a random suffix.
const MAX_NAME_PREFIX_LENGTH: usize = 200;

/// A `PendingEvent` is an Event that waits in the queue to be sent to the API server.
struct PendingEvent {
    event_key: EventKey,
    note: String,
    at: Timestamp,
}

/// `Events` is the handle through which reconcilers record Events. It only queues them, and a [`Publisher`] sends them.
pub struct Events {
    queue: mpsc::Sender<PendingEvent>,
    batches: Mutex<Batches>,
    clock: Clock,
}

/// A `Publisher` takes Events from the queue and creates them in the API server.
pub struct Publisher(mpsc::Receiver<PendingEvent>);

impl Events {
    pub fn new(clock: Clock) -> (Self, Publisher) {
        let (queue, receiver) = mpsc::channel(QUEUE_CAPACITY);
        (Self { queue, batches: Mutex::default(), clock }, Publisher(receiver))
    }

    pub fn normal(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.record(event_target, EventType::Normal, reason, note);
    }

    pub fn warning(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.record(event_target, EventType::Warning, reason, note);
    }

    /// Logs an Event and queues it. The Event of a Set's child is added to a batch for the Set instead of being queued.
    fn record(&self, EventTarget { own, set }: EventTarget, event_type: EventType, reason: &str, note: &str) {
        let note = &sanitized(note);
        match event_type {
            EventType::Warning => warn!(reason, "{note}"),
            EventType::Normal => info!(reason, "{note}"),
        }
        let event_key = |regarding| EventKey { regarding, event_type, reason: reason.into() };
        match set {
            Some(set) => self.batches.lock().add(event_key(set), &own.key.name, note, self.clock.now().instant),
            None => self.send(event_key(own), note),
        }
    }

    /// Puts an Event on the queue, or drops it if there is no room.
    fn send(&self, event_key: EventKey, note: &str) {
        if event_key.event_type == EventType::Normal && self.queue.capacity() <= RESERVED_FOR_WARNINGS {
            return;
        }
        let pending = PendingEvent { event_key, note: clipped(note, MAX_NOTE_LENGTH), at: self.clock.now().wall };
        let _ = self.queue.try_send(pending);
    }

    /// Queues one merged Event on a Set whenever a batch of its children's Events becomes due. This function never
    /// returns.
    pub async fn send_batches(&self) {
        loop {
            sleep(BATCH_TICK).await;
            let now = self.clock.now().instant;
            let due = self.batches.lock().close_due(now);
            self.send_merged(due);
        }
    }

    fn send_merged(&self, merged: Vec<MergedEvent>) {
        for MergedEvent { event_key, note } in merged {
            self.send(event_key, &note);
        }
    }

    /// Queues the Events of Sets' children that are still held back for merging, and waits until the publisher has
    /// taken every Event from the queue. The last few requests may still be in flight when this returns.
    pub async fn flush(&self) {
        let open = self.batches.lock().close_all();
        self.send_merged(open);
        // This waits for the Event queue to drain, since its whole capacity can be reserved only when it is empty.
        let _ = self.queue.reserve_many(QUEUE_CAPACITY).await;
    }
}

impl Publisher {
    /// Sends queued Events to the API server for as long as the [`Events`] handle exists.
    pub async fn run(mut self, env: &Environment) {
        let pending_events = futures::stream::poll_fn(|waker| self.0.poll_recv(waker));
        pending_events.for_each_concurrent(WRITERS, |pending| publish(pending, env)).await;
    }
}

async fn publish(pending: PendingEvent, env: &Environment) {
    // Kubernetes keeps the Events of cluster-scoped objects in the namespace `default`.
    let namespace = pending.event_key.regarding.key.namespace_if_any().unwrap_or("default");
    let events = Api::<Event>::namespaced(env.api_server.clone(), namespace);
    let tries = match pending.event_key.event_type {
        EventType::Normal => 1,
        EventType::Warning => TRIES_FOR_WARNINGS,
    };
    let event = pending.into_event(env);
    for earlier_failures in 0..tries {
        let Err(error) = within_deadline(events.create(&PostParams::default(), &event)).await else { return };
        // Sending the Event again cannot help after a 403, 404 or 409. A namespace that is being deleted, for example,
        // accepts no new Events.
        if error.is_forbidden() || error.is_conflict_or_not_found() {
            return;
        }
        debug!(failure = %error, "cannot publish an Event");
        sleep(BACKOFF.wait(earlier_failures, error.retry_after(), env.rng.jitter())).await;
    }
}

impl PendingEvent {
    fn into_event(self, env: &Environment) -> Event {
        let EventKey { regarding: ObjectRef { key, uid }, event_type, reason } = self.event_key;
        let prefix_end = key.name.floor_char_boundary(MAX_NAME_PREFIX_LENGTH);
        let prefix = key.name[..prefix_end].trim_end_matches(['.', '-']);
        let name = format!("{prefix}.{:016x}", env.rng.number());
        let type_name = match event_type {
            EventType::Normal => "Normal",
            EventType::Warning => "Warning",
        };
        Event {
            metadata: ObjectMeta { name: Some(name), ..ObjectMeta::default() },
            regarding: Some(ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(key.kind.to_string()),
                namespace: key.namespace_if_any().map(Into::into),
                name: Some(key.name.to_string()),
                uid: Some(uid),
                ..ObjectReference::default()
            }),
            type_: Some(type_name.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(self.note),
            event_time: Some(MicroTime(self.at)),
            reporting_controller: Some("glhook.dev/operator".into()),
            reporting_instance: Some(clipped(&env.host, MAX_INSTANCE_LENGTH)),
            ..Event::default()
        }
    }
}
