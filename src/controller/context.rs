//! The dependencies that every reconciler shares, as `Context` does in a controller that is built on kube.

use super::access::{OutageDetector, SessionManager};
use super::cache::Cache;
use super::cluster::{Enqueuer, Events, ObjectClient, SecretReader, StatusWriter};
use super::injected_io::{Clock, Rng};
use super::object_key_and_task::Task;
use super::options::Options;
use super::queue::QueueSender;
use super::telemetry::Metrics;
use crate::engine::OwnerId;

/// The manager builds a `Context` each time that this replica becomes the leader, and each reconciler borrows it.
pub struct Context<'a> {
    pub options: &'a Options,
    /// The owner ID names this installation of glhook. It is written into each hook's description, to say who owns the
    /// hook.
    pub owner: &'a OwnerId,
    pub cache: &'a Cache,
    pub queue: &'a QueueSender<Task>,
    pub enqueuer: Enqueuer<'a>,
    pub objects: &'a ObjectClient<'a>,
    pub status_writer: StatusWriter<'a>,
    pub secrets: &'a SecretReader<'a>,
    pub events: &'a Events,
    pub session_manager: SessionManager<'a>,
    pub outages: OutageDetector<'a>,
    pub metrics: &'a Metrics,
    pub clock: Clock,
    pub rng: Rng,
}
