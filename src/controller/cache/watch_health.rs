//! Which watches work, and so which objects the stores can be trusted about.
//!
//! Each namespace starts by itself, and one that is refused holds up no other.

use std::collections::BTreeMap;

use parking_lot::RwLock;

use crate::api::Kind;
use crate::controller::key::ObjectKey;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WatchScope {
    AllNamespaces,
    Namespace(String),
    /// Cluster connections, and what only they need.
    Cluster,
}

impl WatchScope {
    pub fn of(namespace: Option<&str>) -> Self {
        namespace.map_or(Self::AllNamespaces, |name| Self::Namespace(name.into()))
    }

    fn namespace(&self) -> Option<&str> {
        if let Self::Namespace(name) = self { Some(name) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncState {
    /// There has been no list yet.
    Starting,
    Current,
    /// The watch is broken for now. Work goes on with what it last showed, as it does while one lags.
    Stale,
    /// The permission or the CRD is missing, which can last.
    Refused,
}

impl SyncState {
    fn is_usable(self) -> bool {
        matches!(self, Self::Current | Self::Stale)
    }

    pub fn after_failure(self, is_forbidden_or_not_found: bool) -> Self {
        match self {
            _ if is_forbidden_or_not_found => Self::Refused,
            Self::Current => Self::Stale,
            other => other,
        }
    }
}

/// What an object relies on besides the watches of its own namespace.
#[derive(Clone, Copy, Default)]
pub struct ExtraWatches {
    pub cluster_connection: bool,
    /// It must know every object that could adopt a hook.
    pub prunes: bool,
}

/// By scope and kind.
#[derive(Default)]
pub struct WatchHealth(RwLock<BTreeMap<WatchScope, BTreeMap<String, SyncState>>>);

impl WatchHealth {
    pub fn set(&self, scope: &WatchScope, kind: &str, sync_state: SyncState) {
        self.0.write().entry(scope.clone()).or_default().insert(kind.into(), sync_state);
    }

    pub fn has_synced_for(&self, key: &ObjectKey, needs: ExtraWatches) -> bool {
        let scopes = self.0.read();
        let cluster = || scopes.get(&WatchScope::Cluster).into_iter().flat_map(BTreeMap::values);
        let own =
            scopes.get(&WatchScope::AllNamespaces).or_else(|| scopes.get(&WatchScope::of(key.namespace_if_any())));
        let has = |kind: &str| own.and_then(|own| own.get(kind)).is_none_or(|sync_state| sync_state.is_usable());
        let read_kind = if key.kind == Kind::ProjectWebhookSet { Kind::ProjectWebhook } else { key.kind };

        let has_own =
            [key.kind, read_kind, Kind::GitLabConnection].into_iter().all(|kind| has(kind.into())) && has("Secret");
        // Even an object with a connection of its own can have a hook to remove through the cluster's.
        let has_cluster = cluster()
            .all(|sync_state| sync_state.is_usable() || *sync_state == SyncState::Refused && !needs.cluster_connection);
        let has_rivals = !needs.prunes
            || scopes.values().flat_map(BTreeMap::values).all(|sync_state| *sync_state != SyncState::Starting);
        has_own && has_cluster && has_rivals
    }

    /// False until the first lists of some namespace have ended.
    pub fn has_begun(&self) -> bool {
        let has_begun = |sync_states: &BTreeMap<_, SyncState>| {
            sync_states.values().all(|sync_state| *sync_state != SyncState::Starting)
        };
        self.0.read().iter().any(|(scope, sync_states)| *scope != WatchScope::Cluster && has_begun(sync_states))
    }

    /// Each watched namespace, or `*`, and whether all of its watches work.
    pub fn namespaces(&self) -> Vec<(String, bool)> {
        let scopes = self.0.read();
        let is_starting = scopes
            .get(&WatchScope::Cluster)
            .is_some_and(|cluster| cluster.values().any(|sync_state| *sync_state == SyncState::Starting));
        // The CRDs and roles of 0.1.0 lack SystemWebhooks, and will do.
        let is_well = |(kind, sync_state): (&String, &SyncState)| {
            *sync_state == SyncState::Current
                || *sync_state == SyncState::Refused && kind.parse() == Ok(Kind::SystemWebhook)
        };
        let works = |sync_states: &BTreeMap<_, SyncState>| !is_starting && sync_states.iter().all(is_well);
        let watched = scopes.iter().filter(|(scope, _)| **scope != WatchScope::Cluster);
        watched.map(|(scope, sync_states)| (scope.namespace().unwrap_or("*").into(), works(sync_states))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::SyncState::*;
    use super::*;

    #[test]
    fn an_object_waits_only_for_the_watches_that_it_relies_on() {
        let (own, other) = (&WatchScope::of(Some("a")), &WatchScope::of(Some("b")));
        let plain = ExtraWatches::default();
        let (lent, prunes) =
            (ExtraWatches { cluster_connection: true, ..plain }, ExtraWatches { prunes: true, ..plain });
        for (scope, kind, sync_state, needs, expected) in [
            (own, "GitLabConnection", Starting, plain, false),
            (own, "Secret", Refused, plain, false),
            (own, "Secret", Stale, plain, true),
            (own, "GroupWebhook", Refused, plain, true),
            (other, "ProjectWebhook", Starting, plain, true),
            (other, "ProjectWebhook", Starting, prunes, false),
            (other, "ProjectWebhook", Refused, prunes, true),
            (&WatchScope::Cluster, "Namespace", Starting, plain, false),
            (&WatchScope::Cluster, "Namespace", Refused, plain, true),
            (&WatchScope::Cluster, "Namespace", Refused, lent, false),
        ] {
            let watch_health = WatchHealth::default();
            watch_health.set(scope, kind, sync_state);
            assert_eq!(
                watch_health.has_synced_for(&ObjectKey::new(Kind::ProjectWebhook, "a", "ci"), needs),
                expected,
                "{scope:?} {kind} {sync_state:?}"
            );
        }
    }
}
