//! Maps a change in the cluster to the objects that must be reconciled, and puts them on the work queue.
//!
//! This does the job of controller-runtime's event handlers, or of `owns` and `watches` on kube's `Controller`. That
//! `Controller` is not used, because it has a single concurrency limit and no priorities, and because it spawns each
//! reconcile as a task, which glhook's simulation tests could not pause or kill.

use std::time::Duration;

use crate::api::{GitOpsKind, Kind};
use crate::controller::cache::{Cache, ChangeKind, GitOpsWatch, IndexKey, ValueObject, Webhook};
use crate::controller::object_key_and_task::{ObjectKey, Task};
use crate::controller::queue::{Cause, QueueSender};
use crate::discovery;

/// After a child changes, its Set recounts its children to update its status. The delay before the recount is this
/// duration times the number of matching projects. A recount takes time and a status write, so a large Set recounts
/// less often.
const RECOUNT_DELAY_PER_CHILD: Duration = Duration::from_millis(2);
const SHORTEST_RECOUNT_DELAY: Duration = Duration::from_millis(500);
const LONGEST_RECOUNT_DELAY: Duration = Duration::from_secs(60);
/// A Set is reconciled this long after a change to an Argo CD or Flux object. Such changes tend to come in batches, and
/// each reconcile of the Set goes through all of those objects.
const GITOPS_BATCH_DELAY: Duration = Duration::from_millis(250);
/// An object is reconciled at least this long after somebody else has changed its status. Without the delay, two
/// operators that both manage the object would overwrite each other's status at full speed.
const STATUS_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Enqueuer<'a> {
    pub cache: &'a Cache,
    pub queue: &'a QueueSender<Task>,
}

impl Enqueuer<'_> {
    /// Enqueues the objects that a watch event on a connection, a webhook or a Set affects.
    pub fn on_change(self, key: &ObjectKey, change: ChangeKind) {
        match change {
            ChangeKind::Edit => self.with_users(key),
            ChangeKind::Status => {
                let delay = STATUS_DELAY.max(self.recount_delay(key));
                self.queue.enqueue_after(delay, Task::Reconcile(key.clone()));
            }
            ChangeKind::Nothing => {}
        }
        // A Set's status sums up its children, so every event on a child enqueues the Set, even the echo of the
        // operator's own status write.
        self.set_of(key);
    }

    /// Enqueues the Set that a webhook is named as a child of, to count its children again.
    fn set_of(self, key: &ObjectKey) {
        if key.kind == Kind::ProjectWebhook
            && let Some((set_name, _)) = discovery::parse_child_name(&key.name)
        {
            let set = ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, set_name);
            self.queue.enqueue_after(self.recount_delay(&set), Task::Reconcile(set));
        }
    }

    /// Returns how long a Set waits before it counts its children again for its status. Any other kind of object gets
    /// the shortest delay.
    fn recount_delay(self, set: &ObjectKey) -> Duration {
        let children = self.cache.sets.get(set).and_then(|set| u32::try_from(set.status.matched).ok());
        let delay = RECOUNT_DELAY_PER_CHILD * children.unwrap_or_default();
        delay.clamp(SHORTEST_RECOUNT_DELAY, LONGEST_RECOUNT_DELAY)
    }

    /// Enqueues an object and, if it is a connection, all the webhooks and Sets that may use it.
    pub fn with_users(self, key: &ObjectKey) {
        self.one(key.clone());
        if key.kind.is_connection() {
            self.all(self.cache.users_of(key));
        }
    }

    /// Enqueues the connections and webhooks that refer to a changed Secret or ConfigMap, and the webhooks and Sets
    /// that may use those connections.
    pub fn readers_of(self, source: &ValueObject) {
        for reader in self.cache.readers_of(source) {
            if reader.kind.is_connection() {
                self.with_users(&reader);
            } else {
                self.set_of(&reader);
                self.queue.enqueue_in_flow(Cause::Value(&source.name).flow(&source.namespace), Task::Reconcile(reader));
            }
        }
    }

    /// Enqueues the objects that read the Argo CD or Flux object `name`, which has changed. For a Receiver those are
    /// the webhooks that refer to it. For another kind they are all the Sets in the namespace that select their
    /// projects by objects of that kind.
    pub fn readers_of_gitops_object(self, gitops_watch: &GitOpsWatch, name: &str) {
        let GitOpsWatch { kind, namespace } = gitops_watch;
        if *kind == GitOpsKind::Receiver {
            for webhook in self.cache.webhooks.find(&IndexKey::ReadsReceiver(name), Some(namespace), usize::MAX) {
                self.set_of(&webhook);
                self.queue.enqueue_in_flow(Cause::Value(name).flow(namespace), Task::Reconcile(webhook));
            }
        } else {
            for set in self.cache.users_of_watch(gitops_watch) {
                self.queue.enqueue_after(GITOPS_BATCH_DELAY, Task::Reconcile(set));
            }
        }
    }

    /// Enqueues a webhook, and makes that reconcile list the hooks of its project or group in GitLab even if its
    /// periodic check for drift is not due yet.
    pub fn for_early_check(self, key: ObjectKey) {
        self.cache.checks.request_early_check(&key);
        self.queue.enqueue(Task::Reconcile(key));
    }

    /// Enqueues each of these objects with no delay.
    pub fn all(self, keys: Vec<ObjectKey>) {
        for key in keys {
            self.one(key);
        }
    }

    /// Enqueues an object with no delay. A webhook with a change that its status does not reflect yet is queued under
    /// the cause of that change, such as an edit or a deletion, so that the queue can share the workers fairly among
    /// causes.
    fn one(self, key: ObjectKey) {
        let webhook = self.cache.webhooks.get(&key);
        match webhook.as_deref().and_then(pending_cause) {
            Some(cause) => self.queue.enqueue_in_flow(cause.flow(&key.namespace), Task::Reconcile(key)),
            None => self.queue.enqueue(Task::Reconcile(key)),
        }
    }
}

/// Returns what caused the change to a webhook that its status does not reflect yet. `None` means that the status is up
/// to date with both the spec and any request for a reconcile in the annotation `glhook.dev/reconcile-requested-at`.
fn pending_cause(webhook: &Webhook) -> Option<Cause<'_>> {
    if webhook.has_current_status() && !webhook.has_unhandled_request(&webhook.status) {
        return None;
    }
    let cause = if let Some(set) = webhook.controlling_set() {
        Cause::Set(&set.name)
    } else if webhook.is_deleting() {
        Cause::Deletion
    } else if webhook.generation() == 1 && !webhook.has_current_status() {
        Cause::Creation
    } else {
        Cause::Edit
    };
    Some(cause)
}
