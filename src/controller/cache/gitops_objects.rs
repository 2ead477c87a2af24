//! The cache of Argo CD's and Flux's objects. A Set with `deployedBy` reads them to select the projects that they
//! deploy from, and a webhook with `fluxReceiverRef` to get the path of a Flux Receiver.
//!
//! A kind is watched in a namespace only while some Set or webhook there needs it. Reconciles request watches through
//! this cache, and `cluster::gitops_watches` runs them.

use std::collections::BTreeMap;

use parking_lot::{Mutex, RwLock};
use secrecy::SecretString;
use tokio::sync::Notify;

use crate::api::{DeployedBy, GitOpsKind};
use crate::engine::argocd_flux_objects::{DeployedRepositories, GitOpsSummary};
use crate::engine::{Reason, SyncError};

/// A `GitOpsWatch` identifies the watch on one Argo CD or Flux kind in one namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GitOpsWatch {
    pub kind: GitOpsKind,
    pub namespace: String,
}

/// `GitOpsSummaries` maps the name of each Argo CD or Flux object in one watch to the fields that glhook keeps of it:
/// its labels, its Git repositories, and a Receiver's path.
pub type GitOpsSummaries = BTreeMap<String, GitOpsSummary>;

enum WatchState {
    /// The watch has been requested, and its first list has neither completed nor failed.
    Starting,
    Current(GitOpsSummaries),
    /// The watch has failed. The objects that it last showed are kept, unless the CRD or the permission is gone.
    Broken(SyncError, GitOpsSummaries),
}

#[derive(Default)]
pub struct GitOpsCache {
    states: RwLock<BTreeMap<GitOpsWatch, WatchState>>,
    /// These watches have been requested by a reconcile, and have not been started yet.
    pending_watches: Mutex<Vec<GitOpsWatch>>,
    watch_requested: Notify,
}

/// The watches on Argo CD and Flux objects call these methods to fill the cache.
impl GitOpsCache {
    /// Waits until a reconcile requests a new watch on Argo CD or Flux objects, and then hands over all the watches
    /// that must be started.
    pub async fn next_requested_watches(&self) -> Vec<GitOpsWatch> {
        self.watch_requested.notified().await;
        std::mem::take(&mut self.pending_watches.lock())
    }

    /// Replaces a watch's objects with the result of a complete list, and marks the watch as working.
    pub fn set_listed(&self, gitops_watch: &GitOpsWatch, objects: GitOpsSummaries) {
        self.states.write().insert(gitops_watch.clone(), WatchState::Current(objects));
    }

    /// Stores the fields that glhook keeps of one Argo CD or Flux object, or removes the object for `None`, and returns
    /// whether the cache changed. Most watch events change nothing, since they are updates to status fields that glhook
    /// does not read.
    pub fn set_object(&self, gitops_watch: &GitOpsWatch, name: &str, object: Option<GitOpsSummary>) -> bool {
        let mut states = self.states.write();
        let Some(WatchState::Current(objects)) = states.get_mut(gitops_watch) else { return false };
        let is_change = objects.get(name) != object.as_ref();
        match object {
            Some(object) => objects.insert(name.into(), object),
            None => objects.remove(name),
        };
        is_change
    }

    /// Marks a watch as failed. Returns false if the watch was already failing with the same error, so that the caller
    /// reports each error once.
    pub fn set_broken(&self, gitops_watch: &GitOpsWatch, error: SyncError, is_forbidden_or_not_found: bool) -> bool {
        let mut states = self.states.write();
        let previous = states.remove(gitops_watch);
        let is_repeated = matches!(&previous, Some(WatchState::Broken(earlier, _)) if *earlier == error);
        let mut last_seen = match previous {
            Some(WatchState::Current(objects) | WatchState::Broken(_, objects)) => objects,
            Some(WatchState::Starting) | None => GitOpsSummaries::new(),
        };
        if is_forbidden_or_not_found {
            last_seen.clear();
        }
        states.insert(gitops_watch.clone(), WatchState::Broken(error, last_seen));
        !is_repeated
    }

    /// Drops the objects of a watch that has ended. A later request for that watch starts it again.
    pub fn forget(&self, gitops_watch: &GitOpsWatch) {
        self.states.write().remove(gitops_watch);
    }
}

/// Reconciles call these methods to request watches on Argo CD and Flux objects, and to read what those have shown.
impl GitOpsCache {
    /// Asks for a watch to be started, unless it is already running or requested.
    pub fn request_watch(&self, gitops_watch: &GitOpsWatch) {
        let mut states = self.states.write();
        if states.contains_key(gitops_watch) {
            return;
        }
        states.insert(gitops_watch.clone(), WatchState::Starting);
        self.pending_watches.lock().push(gitops_watch.clone());
        self.watch_requested.notify_one();
    }

    /// Returns whether a watch's first list has completed or failed. In both cases a reconcile has a result to report.
    pub fn has_first_result(&self, gitops_watch: &GitOpsWatch) -> bool {
        matches!(self.states.read().get(gitops_watch), Some(WatchState::Current(_) | WatchState::Broken(..)))
    }

    /// Returns the Git repositories of the Argo CD or Flux objects that a Set's `deployedBy` selects. This fails while
    /// the watch on those objects is broken, and does not fall back on stale ones, because a repository that is missing
    /// from the result loses its hook.
    pub fn deployed_repositories(
        &self,
        namespace: &str,
        deployed_by: &DeployedBy,
    ) -> Result<DeployedRepositories, SyncError> {
        let gitops_watch = GitOpsWatch { kind: deployed_by.kind, namespace: namespace.into() };
        match self.states.read().get(&gitops_watch) {
            Some(WatchState::Current(objects)) => DeployedRepositories::select(deployed_by, objects),
            Some(WatchState::Broken(error, _)) => Err(error.clone()),
            Some(WatchState::Starting) | None => Err(not_listed_yet()),
        }
    }

    /// Returns what follows `/hook/` in the `status.webhookPath` of a Flux Receiver. While the watch on Receivers is
    /// broken, the path that was last seen is returned, just as the last seen value of a Secret would be.
    pub fn receiver_path(&self, namespace: &str, name: &str) -> Result<SecretString, SyncError> {
        let gitops_watch = GitOpsWatch { kind: GitOpsKind::Receiver, namespace: namespace.into() };
        let what = format!("Receiver {namespace}/{name}");
        let states = self.states.read();
        let receiver = match states.get(&gitops_watch) {
            Some(WatchState::Current(objects)) => objects.get(name).ok_or_else(|| {
                Reason::ReceiverNotFound.because(format!("there is no {what}; create it, or correct fluxReceiverRef"))
            })?,
            Some(WatchState::Broken(error, last_seen)) => {
                last_seen.get(name).ok_or_else(|| error.clone().context(&what))?
            }
            Some(WatchState::Starting) | None => return Err(not_listed_yet()),
        };
        receiver.receiver_path.clone().ok_or_else(|| {
            Reason::ReceiverNotReady
                .because(format!("waiting for {what} to have a status.webhookPath; if this lasts, see its status"))
        })
    }
}

fn not_listed_yet() -> SyncError {
    Reason::KubernetesUnavailable.because("waiting for the API server's first list")
}
