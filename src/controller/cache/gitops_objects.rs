//! Argo CD's and Flux's objects. A kind is watched in a namespace only while something there asks for it.

use std::collections::BTreeMap;

use parking_lot::{Mutex, RwLock};
use secrecy::SecretString;
use tokio::sync::Notify;

use crate::api::{DeployedBy, GitOpsKind};
use crate::engine::gitops::{DeployedRepositories, GitOpsSummary};
use crate::engine::{Reason, SyncError};

/// The objects of one kind in one namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GitOpsWatch {
    pub kind: GitOpsKind,
    pub namespace: String,
}

/// By name.
pub type GitOpsSummaries = BTreeMap<String, GitOpsSummary>;

enum WatchState {
    /// The first list has not ended.
    Starting,
    Current(GitOpsSummaries),
    /// With what it last showed, unless the CRD or the permission is gone.
    Broken(SyncError, GitOpsSummaries),
}

#[derive(Default)]
pub struct GitOpsCache {
    states: RwLock<BTreeMap<GitOpsWatch, WatchState>>,
    pending_watches: Mutex<Vec<GitOpsWatch>>,
    watch_requested: Notify,
}

/// For the watches.
impl GitOpsCache {
    /// Waits for feeds that need a watch.
    pub async fn next_requested_watches(&self) -> Vec<GitOpsWatch> {
        self.watch_requested.notified().await;
        std::mem::take(&mut self.pending_watches.lock())
    }

    pub fn set_listed(&self, gitops_watch: &GitOpsWatch, objects: GitOpsSummaries) {
        self.states.write().insert(gitops_watch.clone(), WatchState::Current(objects));
    }

    /// Whether that is a change. Most events are of a status that nobody here reads.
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

    /// Whether the problem is news.
    pub fn set_broken(&self, gitops_watch: &GitOpsWatch, error: SyncError, is_forbidden_or_not_found: bool) -> bool {
        let mut states = self.states.write();
        let (is_new_error, last) = match states.remove(gitops_watch) {
            Some(WatchState::Broken(earlier, last)) => (earlier != error, last),
            Some(WatchState::Current(last)) => (true, last),
            Some(WatchState::Starting) | None => (true, GitOpsSummaries::new()),
        };
        states.insert(
            gitops_watch.clone(),
            WatchState::Broken(error, if is_forbidden_or_not_found { GitOpsSummaries::new() } else { last }),
        );
        is_new_error
    }

    pub fn forget(&self, gitops_watch: &GitOpsWatch) {
        self.states.write().remove(gitops_watch);
    }
}

/// For passes.
impl GitOpsCache {
    /// Has it watched, and gives whether there is an answer yet.
    pub fn ask(&self, gitops_watch: GitOpsWatch) -> bool {
        let mut states = self.states.write();
        let state = states.entry(gitops_watch).or_insert_with_key(|gitops_watch| {
            self.pending_watches.lock().push(gitops_watch.clone());
            self.watch_requested.notify_one();
            WatchState::Starting
        });
        !matches!(state, WatchState::Starting)
    }

    /// Only from a watch that works, since a repository that is missing from them loses its hook.
    pub fn deployed_repositories(
        &self,
        namespace: &str,
        deployed_by: &DeployedBy,
    ) -> Result<DeployedRepositories, SyncError> {
        match self.states.read().get(&GitOpsWatch { kind: deployed_by.kind, namespace: namespace.into() }) {
            Some(WatchState::Current(objects)) => DeployedRepositories::select(deployed_by, objects),
            Some(WatchState::Broken(error, _)) => Err(error.clone()),
            Some(WatchState::Starting) | None => Err(not_listed_yet()),
        }
    }

    /// While the watch is broken it is the last that was seen, as a Secret's value is.
    pub fn receiver_path(&self, namespace: &str, name: &str) -> Result<SecretString, SyncError> {
        let (states, what) = (self.states.read(), format!("Receiver {namespace}/{name}"));
        let receiver = match states.get(&GitOpsWatch { kind: GitOpsKind::Receiver, namespace: namespace.into() }) {
            Some(WatchState::Current(objects)) => objects.get(name).ok_or_else(|| {
                Reason::ReceiverNotFound.because(format!("there is no {what}; create it, or correct fluxReceiverRef"))
            }),
            Some(WatchState::Broken(error, last)) => last.get(name).ok_or_else(|| error.clone().context(&what)),
            Some(WatchState::Starting) | None => Err(not_listed_yet()),
        };
        receiver?.receiver_path.clone().ok_or_else(|| {
            Reason::ReceiverNotReady
                .because(format!("waiting for {what} to have a status.webhookPath; if this lasts, see its status"))
        })
    }
}

fn not_listed_yet() -> SyncError {
    Reason::KubernetesUnavailable.because("waiting for the API server's first list")
}
