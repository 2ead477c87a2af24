//! Which watches have synced and are working, and so for which objects the cache can be trusted. This is an informer's
//! `HasSynced`, kept for each kind in each watched namespace.
//!
//! Each namespace starts on its own, so a namespace that the operator may not list holds up no other.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::RwLock;

use crate::api::Kind;
use crate::controller::object_key_and_task::ObjectKey;

/// A `WatchScope` is a group of watches whose health is tracked together, such as all those on one namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WatchScope {
    AllNamespaces,
    Namespace(String),
    /// This scope has the watch on ClusterGitLabConnections, and the watches that only they need: on Namespaces, and on
    /// the Secrets and ConfigMaps of the operator's namespace if no other scope covers those.
    Cluster,
}

impl WatchScope {
    /// Returns the scope of the watches on one namespace, or on all namespaces for `None`.
    pub fn of(namespace: Option<&str>) -> Self {
        namespace.map_or(Self::AllNamespaces, |name| Self::Namespace(name.into()))
    }

    fn namespace(&self) -> Option<&str> {
        if let Self::Namespace(name) = self { Some(name) } else { None }
    }
}

/// A `SyncState` says how far the cache can be trusted for the objects of one watch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncState {
    /// The watch has not completed its first list.
    Starting,
    /// The watch has completed a list, and is receiving events.
    Current,
    /// The watch has synced before, and is now failing. Reconciles go on with what it last showed, just as they do when
    /// a watch lags.
    Stale,
    /// The API server refuses the watch, because the RBAC permission or the CRD is missing. That can last indefinitely.
    Refused,
}

impl SyncState {
    fn is_usable(self) -> bool {
        matches!(self, Self::Current | Self::Stale)
    }

    /// Returns the state that a watch is in after it has failed.
    pub fn after_failure(self, is_forbidden_or_not_found: bool) -> Self {
        if is_forbidden_or_not_found {
            return Self::Refused;
        }
        match self {
            Self::Current => Self::Stale,
            other => other,
        }
    }
}

/// `ExtraWatches` says which watches an object relies on besides those of its own namespace.
#[derive(Clone, Copy, Default)]
pub struct ExtraWatches {
    /// The object is a ClusterGitLabConnection or uses one, so it cannot be reconciled while the API server refuses a
    /// watch that those connections need.
    pub cluster_connection: bool,
    /// The object has `pruneUnmanaged`, so it deletes hooks that no object manages. It must first know of every object,
    /// in any namespace, that could adopt one of those hooks.
    pub all_namespaces: bool,
}

/// `StatesByKind` holds the state of each watch in one [`WatchScope`], such as a namespace, by the name of the watched
/// kind.
type StatesByKind = BTreeMap<String, SyncState>;

#[derive(Default)]
pub struct WatchHealth {
    scopes: RwLock<BTreeMap<WatchScope, StatesByKind>>,
    /// These scopes have a watch that has not completed its first list.
    starting: RwLock<BTreeSet<WatchScope>>,
}

impl WatchHealth {
    /// Records a watch's state. Returns the one namespace whose objects that can affect, or `None` if it can affect
    /// those of any namespace.
    pub fn set<'a>(&self, scope: &'a WatchScope, kind: &str, sync_state: SyncState) -> Option<&'a str> {
        let mut scopes = self.scopes.write();
        let states = scopes.entry(scope.clone()).or_default();
        states.insert(kind.into(), sync_state);
        let mut starting = self.starting.write();
        if is_any_starting(states) {
            starting.insert(scope.clone());
            return scope.namespace();
        }
        let was_last_to_start = starting.remove(scope) && starting.is_empty();
        if was_last_to_start { None } else { scope.namespace() }
    }

    /// Returns whether the watches that a reconcile of this object relies on have synced.
    pub fn has_synced_for(&self, key: &ObjectKey, extra: ExtraWatches) -> bool {
        let scopes = self.scopes.read();
        let own_scope =
            scopes.get(&WatchScope::AllNamespaces).or_else(|| scopes.get(&WatchScope::of(key.namespace_if_any())));
        if own_scope.is_some_and(|states| !own_namespace_has_synced(states, key.kind)) {
            return false;
        }
        if scopes.get(&WatchScope::Cluster).is_some_and(|states| !cluster_scope_has_synced(states, extra)) {
            return false;
        }
        if extra.all_namespaces {
            return self.starting.read().is_empty();
        }
        true
    }

    /// Returns true once there is a watched namespace in which every watch has completed its first list or been
    /// refused.
    pub fn has_any_namespace_started(&self) -> bool {
        self.scopes.read().iter().any(|(scope, states)| *scope != WatchScope::Cluster && !is_any_starting(states))
    }

    /// Returns the name of each watched namespace, or `*` for all namespaces, with whether all of its watches work. No
    /// namespace counts as working while a watch that ClusterGitLabConnections need is still starting.
    pub fn namespaces(&self) -> Vec<(String, bool)> {
        let scopes = self.scopes.read();
        let is_cluster_starting = scopes.get(&WatchScope::Cluster).is_some_and(is_any_starting);
        let mut namespaces = Vec::new();
        for (scope, states) in scopes.iter().filter(|(scope, _)| **scope != WatchScope::Cluster) {
            let works = !is_cluster_starting && states.iter().all(|(kind, state)| is_healthy(kind, *state));
            namespaces.push((scope.namespace().unwrap_or("*").into(), works));
        }
        namespaces
    }
}

fn is_any_starting(states: &StatesByKind) -> bool {
    states.values().any(|state| *state == SyncState::Starting)
}

/// Returns whether a namespace's watches have synced for an object of this kind. Every object needs the watches on its
/// own kind, on GitLabConnections and on Secrets. A Set also needs the one on ProjectWebhooks, which are its children.
fn own_namespace_has_synced(states: &StatesByKind, kind: Kind) -> bool {
    let is_usable = |kind: &str| states.get(kind).is_none_or(|state| state.is_usable());
    if kind == Kind::ProjectWebhookSet && !is_usable(Kind::ProjectWebhook.into()) {
        return false;
    }
    is_usable(kind.into()) && is_usable(Kind::GitLabConnection.into()) && is_usable("Secret")
}

/// Returns whether the watches that ClusterGitLabConnections need let an object be reconciled. Every object waits for
/// their first lists, because even one with a GitLabConnection of its own may have an earlier hook to remove through a
/// ClusterGitLabConnection. A watch that the API server refuses holds up only the objects that use such a connection.
fn cluster_scope_has_synced(states: &StatesByKind, extra: ExtraWatches) -> bool {
    states.values().all(|state| match state {
        SyncState::Starting => false,
        SyncState::Current | SyncState::Stale => true,
        SyncState::Refused => !extra.cluster_connection,
    })
}

/// Returns whether a watch counts as working for readiness and metrics. A refused watch on SystemWebhooks does count,
/// because the CRDs and roles of glhook 0.1.0 lack that kind, and the operator must still run with them.
fn is_healthy(kind: &str, state: SyncState) -> bool {
    match state {
        SyncState::Current => true,
        SyncState::Refused => kind.parse() == Ok(Kind::SystemWebhook),
        SyncState::Starting | SyncState::Stale => false,
    }
}

#[cfg(test)]
mod tests {
    use super::SyncState::*;
    use super::*;

    #[test]
    fn a_watch_affects_other_namespaces_only_if_it_is_the_last_to_start() {
        let watch_health = WatchHealth::default();
        let [first, second] = ["a", "b"].map(|name| WatchScope::of(Some(name)));
        watch_health.set(&first, "Secret", Starting);
        watch_health.set(&second, "Secret", Starting);
        assert_eq!(watch_health.set(&first, "Secret", Current), Some("a"));
        assert_eq!(watch_health.set(&second, "Secret", Refused), None);
        assert_eq!(watch_health.set(&second, "Secret", Current), Some("b"));
        assert_eq!(watch_health.set(&WatchScope::Cluster, "Namespace", Current), None);
    }

    #[test]
    fn an_object_waits_only_for_the_watches_that_it_relies_on() {
        struct Case<'a> {
            scope: &'a WatchScope,
            kind: &'a str,
            state: SyncState,
            extra: ExtraWatches,
            has_synced: bool,
        }
        let own = &WatchScope::of(Some("a"));
        let other = &WatchScope::of(Some("b"));
        let cluster = &WatchScope::Cluster;
        let none = ExtraWatches::default();
        let cluster_connection = ExtraWatches { cluster_connection: true, ..none };
        let all_namespaces = ExtraWatches { all_namespaces: true, ..none };
        for Case { scope, kind, state, extra, has_synced } in [
            Case { scope: own, kind: "GitLabConnection", state: Starting, extra: none, has_synced: false },
            Case { scope: own, kind: "Secret", state: Refused, extra: none, has_synced: false },
            Case { scope: own, kind: "Secret", state: Stale, extra: none, has_synced: true },
            Case { scope: own, kind: "GroupWebhook", state: Refused, extra: none, has_synced: true },
            Case { scope: other, kind: "ProjectWebhook", state: Starting, extra: none, has_synced: true },
            Case { scope: other, kind: "ProjectWebhook", state: Starting, extra: all_namespaces, has_synced: false },
            Case { scope: other, kind: "ProjectWebhook", state: Refused, extra: all_namespaces, has_synced: true },
            Case { scope: cluster, kind: "Namespace", state: Starting, extra: none, has_synced: false },
            Case { scope: cluster, kind: "Namespace", state: Refused, extra: none, has_synced: true },
            Case { scope: cluster, kind: "Namespace", state: Refused, extra: cluster_connection, has_synced: false },
        ] {
            let watch_health = WatchHealth::default();
            watch_health.set(scope, kind, state);
            let key = ObjectKey::new(Kind::ProjectWebhook, "a", "ci");
            assert_eq!(watch_health.has_synced_for(&key, extra), has_synced, "{scope:?} {kind} {state:?}");
        }
    }
}
