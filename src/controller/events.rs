//! Kubernetes Events, with a log line for each. They are best effort, and no pass waits for one.

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use kube::api::{Api, PostParams};
use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::cluster::{Cluster, within_deadline};
use super::object::Key;
use crate::api::API_VERSION;
use crate::text::clipped;

const BACKLOG: usize = 4096;
/// Few, so that Events yield to the writes that matter.
const WRITERS: usize = 2;

pub struct Notice {
    key: Key,
    uid: String,
    warning: bool,
    reason: String,
    note: String,
    at: Timestamp,
}

pub struct Events(mpsc::Sender<Notice>);

impl Events {
    pub fn new() -> (Self, mpsc::Receiver<Notice>) {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        (Self(sender), receiver)
    }

    pub fn normal(&self, key: &Key, uid: &str, reason: &str, note: &str) {
        info!(reason, "{note}");
        self.send(key, uid, false, reason, note);
    }

    pub fn warning(&self, key: &Key, uid: &str, reason: &str, note: &str) {
        warn!(reason, "{note}");
        self.send(key, uid, true, reason, note);
    }

    fn send(&self, key: &Key, uid: &str, warning: bool, reason: &str, note: &str) {
        // A flood of good news leaves room for warnings.
        if warning || self.0.capacity() > BACKLOG / 4 {
            let (key, uid, reason, note) = (key.clone(), uid.into(), reason.into(), clipped(note, 1024));
            let _ = self.0.try_send(Notice { key, uid, warning, reason, note, at: crate::controller::seams::now() });
        }
    }

    /// Waits until every Event has been handed to a writer.
    pub async fn flush(&self) {
        let _ = self.0.reserve_many(BACKLOG).await;
    }
}

/// kube's `Recorder` is not used: it merges Events of one reason, and keeps only the first note.
pub async fn publish(cluster: Cluster, mut notices: mpsc::Receiver<Notice>) {
    let client = &cluster.client;
    let write = |notice: Notice| async move {
        // Kubernetes keeps the Events of cluster-scoped objects in `default`.
        let events = Api::<Event>::namespaced(client.clone(), notice.key.scope().unwrap_or("default"));
        if let Err(failure) = within_deadline(events.create(&PostParams::default(), &notice.into())).await {
            debug!(%failure, "cannot publish an Event");
        }
    };
    futures::stream::poll_fn(|waker| notices.poll_recv(waker)).for_each_concurrent(WRITERS, write).await;
}

impl From<Notice> for Event {
    fn from(Notice { key, uid, warning, reason, note, at }: Notice) -> Self {
        let stem = key.name[..key.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        Self {
            metadata: ObjectMeta { name: Some(format!("{stem}.{:016x}", fastrand::u64(..))), ..ObjectMeta::default() },
            regarding: Some(ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(key.kind.to_string()),
                namespace: key.scope().map(Into::into),
                name: Some(key.name.to_string()),
                uid: Some(uid),
                ..ObjectReference::default()
            }),
            type_: Some(if warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(note),
            event_time: Some(MicroTime(at)),
            reporting_controller: Some("glhook.dev/operator".into()),
            reporting_instance: Some(std::env::var("HOSTNAME").map_or("glhook".into(), |host| clipped(&host, 128))),
            ..Self::default()
        }
    }
}
