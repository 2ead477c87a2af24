//! What every pass can reach during one term as leader.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::cluster::Cluster;
use super::delivery::Courier;
use super::events::{Events, Notice};
use super::lease::Fence;
use super::metrics::Metrics;
use super::object::{Connection, Key, Set, Store, Webhook};
use super::options::Options;
use super::pace::{Next, Pace};
use super::queue::Task;
use super::references::{References, Source};
use super::session::Session;
use super::startup::Installation;
use super::{set, webhook};
use crate::gitlab::{Pool, PoolOptions, Priority};

pub type Triggers = mpsc::UnboundedReceiver<(Task, Next)>;

/// What a pass leaves for the next pass on the same object. The queue never runs two at once.
pub type Memories<T> = Mutex<HashMap<Key, Box<T>>>;

pub struct Context {
    pub installation: Arc<Installation>,
    pub cluster: Cluster,
    pub gitlab: Pool,
    pub metrics: Arc<Metrics>,
    pub events: Events,

    pub connections: Store<Connection>,
    pub webhooks: Store<Webhook>,
    pub sets: Store<Set>,
    pub namespace_labels: RwLock<HashMap<String, BTreeMap<String, String>>>,
    pub references: References,

    pub sessions: Mutex<HashMap<Key, Arc<Session>>>,
    pub couriers: Mutex<HashMap<Key, Arc<Mutex<Courier>>>>,
    pub connection_memories: Memories<Pace>,
    pub webhook_memories: Memories<webhook::Memory>,
    pub set_memories: Memories<set::Memory>,

    triggers: mpsc::UnboundedSender<(Task, Next)>,
}

impl Context {
    pub fn new(
        installation: Arc<Installation>,
        metrics: Arc<Metrics>,
        fence: Fence,
    ) -> (Arc<Self>, Triggers, mpsc::Receiver<Notice>) {
        let (triggers, triggered) = mpsc::unbounded_channel();
        let (events, notices) = Events::new();
        let counter = metrics.clone();
        let context = Self {
            cluster: installation.cluster.clone(),
            gitlab: Pool::new(PoolOptions {
                connector: installation.seams.gitlab.clone(),
                clock: installation.seams.clock,
                timeout: installation.options.request_timeout.get(),
                may_write: Box::new(move || fence.is_open()),
                on_request: Box::new(move |method, status| counter.count_request(method, status)),
            }),
            installation,
            metrics,
            events,
            connections: Store::default(),
            webhooks: Store::default(),
            sets: Store::default(),
            namespace_labels: RwLock::default(),
            references: References::default(),
            sessions: Mutex::default(),
            couriers: Mutex::default(),
            connection_memories: Mutex::default(),
            webhook_memories: Mutex::default(),
            set_memories: Mutex::default(),
            triggers,
        };
        (Arc::new(context), triggered, notices)
    }

    pub fn options(&self) -> &Options {
        &self.installation.options
    }

    /// Asks for a pass. One that finds its inputs unchanged makes no calls, so asking is cheap.
    pub fn trigger(&self, task: Task) {
        self.trigger_after(task, Duration::ZERO);
    }

    pub fn trigger_after(&self, task: Task, delay: Duration) {
        // The receiver is gone only when the term is over.
        let _ = self.triggers.send((task, Next { at: Instant::now() + delay, priority: Priority::Change }));
    }

    /// Triggers every object whose last pass read `source`.
    pub fn trigger_dependents(&self, source: &Source) {
        self.references.take_dependents(source).into_iter().for_each(|key| self.trigger(Task::Reconcile(key)));
    }

    pub fn holds(&self, key: &Key) -> bool {
        self.webhooks.get(key).is_some() || self.sets.get(key).is_some() || self.connections.get(key).is_some()
    }
}
