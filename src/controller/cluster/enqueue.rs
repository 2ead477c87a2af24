//! Triggering whatever a change to an object concerns.

use std::time::Duration;

use crate::api::{GitOpsKind, Kind};
use crate::controller::cache::{Cache, ChangeKind, GitOpsWatch, IndexKey, ValueObject, Webhook};
use crate::controller::key::{ObjectKey, Task};
use crate::controller::queue::{Cause, QueueSender};
use crate::engine::sets;

/// A Set counts its children at most this often. A count takes time and a write, so a large Set makes fewer.
const RECOUNT_DELAY_PER_CHILD: Duration = Duration::from_millis(2);
const SHORTEST_RECOUNT_DELAY: Duration = Duration::from_millis(500);
const LONGEST_RECOUNT_DELAY: Duration = Duration::from_secs(60);
/// Applications tend to come in batches, and a Set goes through all of them for each pass.
const BATCH_DELAY: Duration = Duration::from_millis(250);
/// Two operators that both think an object theirs must not answer each other at full speed.
const STATUS_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Enqueuer<'a> {
    pub cache: &'a Cache,
    pub queue: &'a QueueSender<Task>,
}

impl Enqueuer<'_> {
    pub fn on_change(self, key: &ObjectKey, change: ChangeKind) {
        match change {
            ChangeKind::Edit => self.with_users(key),
            ChangeKind::Status => {
                self.queue.after(STATUS_DELAY.max(self.recount_delay(key)), Task::Reconcile(key.clone()))
            }
            ChangeKind::Nothing => {}
        }
        if key.kind == Kind::ProjectWebhook
            && let Some((set, _)) = sets::parse_child_name(&key.name)
        {
            let set = ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, set);
            self.queue.after(self.recount_delay(&set), Task::Reconcile(set));
        }
    }

    fn recount_delay(self, set: &ObjectKey) -> Duration {
        let children = self.cache.sets.get(set).and_then(|set| u32::try_from(set.status.matched).ok());
        (RECOUNT_DELAY_PER_CHILD * children.unwrap_or_default()).clamp(SHORTEST_RECOUNT_DELAY, LONGEST_RECOUNT_DELAY)
    }

    pub fn with_users(self, key: &ObjectKey) {
        self.one(key.clone());
        if key.kind.is_connection() {
            self.all(self.cache.users_of(key));
        }
    }

    pub fn readers_of(self, source: &ValueObject) {
        for reader in self.cache.readers_of(source) {
            if reader.kind.is_connection() {
                self.with_users(&reader);
            } else {
                self.queue.for_flow(Cause::Value(&source.name).flow(&source.namespace), Task::Reconcile(reader));
            }
        }
    }

    /// After a change to the object `name` in a feed.
    pub fn readers_of_gitops_object(self, gitops_watch: &GitOpsWatch, name: &str) {
        if gitops_watch.kind == GitOpsKind::Receiver {
            for reader in
                self.cache.webhooks.find(&IndexKey::ReadsReceiver(name), Some(&gitops_watch.namespace), usize::MAX)
            {
                self.queue.for_flow(Cause::Value(name).flow(&gitops_watch.namespace), Task::Reconcile(reader));
            }
        } else {
            self.cache
                .users_of_watch(gitops_watch)
                .into_iter()
                .for_each(|set| self.queue.after(BATCH_DELAY, Task::Reconcile(set)));
        }
    }

    /// Has a webhook read its project's list now.
    pub fn for_check(self, key: ObjectKey) {
        self.cache.checks.request_early_check(&key);
        self.queue.now(Task::Reconcile(key));
    }

    pub fn all(self, keys: Vec<ObjectKey>) {
        keys.into_iter().for_each(|key| self.one(key));
    }

    fn one(self, key: ObjectKey) {
        match self.cache.webhooks.get(&key).as_deref().and_then(pending_cause) {
            Some(cause) => self.queue.for_flow(cause.flow(&key.namespace), Task::Reconcile(key)),
            None => self.queue.now(Task::Reconcile(key)),
        }
    }
}

/// What somebody has asked of a webhook, and its status does not answer yet.
fn pending_cause(webhook: &Webhook) -> Option<Cause<'_>> {
    Some(match webhook.set() {
        _ if webhook.is_reported() && !webhook.has_request_beyond(&webhook.status) => return None,
        Some(set) => Cause::Set(&set.name),
        None if webhook.is_deleting() => Cause::Deletion,
        None if webhook.generation() == 1 && !webhook.is_reported() => Cause::Creation,
        None => Cause::Edit,
    })
}
