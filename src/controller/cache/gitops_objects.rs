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

enum State {
    /// The first list has not ended.
    Starting,
    Current(GitOpsSummaries),
    /// With what it last showed, unless the CRD or the permission is gone.
    Broken(SyncError, GitOpsSummaries),
}

#[derive(Default)]
pub struct GitOpsCache {
    states: RwLock<BTreeMap<GitOpsWatch, State>>,
    unwatched: Mutex<Vec<GitOpsWatch>>,
    asked: Notify,
}

/// For the watches.
impl GitOpsCache {
    /// Waits for feeds that need a watch.
    pub async fn unwatched(&self) -> Vec<GitOpsWatch> {
        self.asked.notified().await;
        std::mem::take(&mut self.unwatched.lock())
    }

    pub fn set_listed(&self, gitops_watch: &GitOpsWatch, objects: GitOpsSummaries) {
        self.states.write().insert(gitops_watch.clone(), State::Current(objects));
    }

    /// Whether that is a change. Most events are of a status that nobody here reads.
    pub fn set_object(&self, gitops_watch: &GitOpsWatch, name: &str, object: Option<GitOpsSummary>) -> bool {
        let mut states = self.states.write();
        let Some(State::Current(objects)) = states.get_mut(gitops_watch) else { return false };
        let is_change = objects.get(name) != object.as_ref();
        match object {
            Some(object) => objects.insert(name.into(), object),
            None => objects.remove(name),
        };
        is_change
    }

    /// Whether the problem is news.
    pub fn set_broken(&self, gitops_watch: &GitOpsWatch, error: SyncError, is_refusal: bool) -> bool {
        let mut states = self.states.write();
        let (is_news, last) = match states.remove(gitops_watch) {
            Some(State::Broken(earlier, last)) => (earlier != error, last),
            Some(State::Current(last)) => (true, last),
            Some(State::Starting) | None => (true, GitOpsSummaries::new()),
        };
        states
            .insert(gitops_watch.clone(), State::Broken(error, if is_refusal { GitOpsSummaries::new() } else { last }));
        is_news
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
            self.unwatched.lock().push(gitops_watch.clone());
            self.asked.notify_one();
            State::Starting
        });
        !matches!(state, State::Starting)
    }

    /// Only from a watch that works, since a repository that is missing from them loses its hook.
    pub fn deployed_repositories(
        &self,
        namespace: &str,
        deployed_by: &DeployedBy,
    ) -> Result<DeployedRepositories, SyncError> {
        match self.states.read().get(&GitOpsWatch { kind: deployed_by.kind, namespace: namespace.into() }) {
            Some(State::Current(objects)) => DeployedRepositories::select(deployed_by, objects),
            Some(State::Broken(error, _)) => Err(error.clone()),
            Some(State::Starting) | None => Err(unlisted()),
        }
    }

    /// While the watch is broken it is the last that was seen, as a Secret's value is.
    pub fn receiver_path(&self, namespace: &str, name: &str) -> Result<SecretString, SyncError> {
        let (states, what) = (self.states.read(), format!("Receiver {namespace}/{name}"));
        let receiver = match states.get(&GitOpsWatch { kind: GitOpsKind::Receiver, namespace: namespace.into() }) {
            Some(State::Current(objects)) => objects.get(name).ok_or_else(|| {
                Reason::ReceiverNotFound.because(format!("there is no {what}; create it, or correct fluxReceiverRef"))
            }),
            Some(State::Broken(error, last)) => last.get(name).ok_or_else(|| error.clone().context(&what)),
            Some(State::Starting) | None => Err(unlisted()),
        };
        receiver?.receiver_path.clone().ok_or_else(|| {
            Reason::ReceiverNotReady
                .because(format!("waiting for {what} to have a status.webhookPath; if this lasts, see its status"))
        })
    }
}

fn unlisted() -> SyncError {
    Reason::KubernetesUnavailable.because("waiting for the API server's first list")
}
