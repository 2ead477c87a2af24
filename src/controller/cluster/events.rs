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
use super::event_batches::{Batches, Heading};
use super::event_target::{EventTarget, Subject};
use crate::api::API_VERSION;
use crate::controller::environment::{Clock, Environment};
use crate::text::{clipped, shown};

const BACKLOG: usize = 4096;
/// Few, so that Events yield to the writes that matter.
const WRITERS: usize = 2;
const TRIES_FOR_WARNINGS: u32 = 3;
const BATCH_TICK: Duration = Duration::from_secs(1);

struct Notice {
    heading: Heading,
    note: String,
    at: Timestamp,
}

pub struct Events {
    backlog: mpsc::Sender<Notice>,
    batches: Mutex<Batches>,
    clock: Clock,
}

/// The other end, which makes the calls.
pub struct Publisher(mpsc::Receiver<Notice>);

impl Events {
    pub fn new(clock: Clock) -> (Self, Publisher) {
        let (backlog, notices) = mpsc::channel(BACKLOG);
        (Self { backlog, batches: Mutex::default(), clock }, Publisher(notices))
    }

    pub fn normal(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.tell(event_target, false, reason, note);
    }

    pub fn warning(&self, event_target: EventTarget, reason: &str, note: &str) {
        self.tell(event_target, true, reason, note);
    }

    fn tell(&self, EventTarget { own, set }: EventTarget, is_warning: bool, reason: &str, note: &str) {
        let note = &shown(note);
        match is_warning {
            true => warn!(reason, "{note}"),
            false => info!(reason, "{note}"),
        }
        let heading = |subject| Heading { subject, is_warning, reason: reason.into() };
        match set {
            Some(set) => self.batches.lock().add(heading(set), &own.key.name, note, self.clock.now().instant),
            None => self.send(heading(own), note),
        }
    }

    fn send(&self, heading: Heading, note: &str) {
        // A flood of good news leaves room for warnings.
        if heading.is_warning || self.backlog.capacity() > BACKLOG / 4 {
            let _ = self.backlog.try_send(Notice { heading, note: clipped(note, 1024), at: self.clock.now().wall });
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
        self.batches.lock().close(now).into_iter().for_each(|(heading, note)| self.send(heading, &note));
    }

    /// Waits until every Event has been handed to a writer.
    pub async fn flush(&self) {
        self.close_batches(None);
        let _ = self.backlog.reserve_many(BACKLOG).await;
    }
}

impl Publisher {
    /// kube's `Recorder` is not used: it merges Events of one reason, and keeps only the first note.
    pub async fn run(mut self, env: &Environment) {
        let notices = futures::stream::poll_fn(|waker| self.0.poll_recv(waker));
        notices.for_each_concurrent(WRITERS, |notice| publish(notice, env)).await;
    }
}

async fn publish(notice: Notice, env: &Environment) {
    // Kubernetes keeps the Events of cluster-scoped objects in `default`.
    let events = Api::<Event>::namespaced(
        env.api_server.clone(),
        notice.heading.subject.key.namespace_if_any().unwrap_or("default"),
    );
    let (tries, event) = (if notice.heading.is_warning { TRIES_FOR_WARNINGS } else { 1 }, notice.into_event(env));
    for earlier_failures in 0..tries {
        match within_deadline(events.create(&PostParams::default(), &event)).await {
            // A namespace that is being deleted takes no Events.
            Err(failure) if !failure.is_forbidden() && !failure.is_outdated() => {
                debug!(%failure, "cannot publish an Event");
                sleep(BACKOFF.wait(earlier_failures, failure.retry_after(), env.rng.jitter())).await;
            }
            _ => break,
        }
    }
}

impl Notice {
    fn into_event(self, env: &Environment) -> Event {
        let Self { heading: Heading { subject: Subject { key, uid }, is_warning, reason }, note, at } = self;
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
