//! What a namespace may do through a ClusterGitLabConnection.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::core::{Selector, SelectorExt};

use crate::api::{self, Kind};
use crate::controller::hash::digest;
use crate::controller::key::ObjectKey;
use crate::engine::{Globs, Reason, SyncError};
use crate::gitlab::Hooks;

pub struct Grant {
    namespaces: Globs,
    selector: Option<Selector>,
    paths: Globs,
    allow_prune: bool,
    allow_system_hooks: bool,
    /// The globs of `paths` as written, for telling when a permit has changed.
    path_patterns: Vec<String>,
}

pub type Grants = Result<Vec<Arc<Grant>>, SyncError>;

pub fn compile(grants: &[api::Grant]) -> Grants {
    let compile = |grant: &api::Grant| {
        let selector = grant.namespace_selector.clone().map(Selector::try_from).transpose();
        Ok(Arc::new(Grant {
            namespaces: Globs::new(&grant.namespaces)?,
            selector: selector
                .map_err(|error| Reason::InvalidSpec.because(format!("{error}; correct the namespaceSelector")))?,
            paths: Globs::new(&grant.paths)?,
            allow_prune: grant.allow_prune,
            allow_system_hooks: grant.allow_system_hooks,
            path_patterns: grant.paths.clone(),
        }))
    };
    grants.iter().map(compile).collect()
}

/// The paths that one object may touch.
#[derive(Clone)]
pub enum Permit {
    /// The token is the only limit: with a namespace's own connection, and for a system hook that is granted.
    Unlimited,
    Granted {
        grants: Vec<Arc<Grant>>,
        connection: Arc<str>,
        pruning: bool,
    },
}

impl Permit {
    /// Fails for an object whose namespace has no grant for its kind at all.
    pub fn of(
        connection: &str,
        grants: &[Arc<Grant>],
        user: &ObjectKey,
        labels: Option<&BTreeMap<String, String>>,
        pruning: bool,
    ) -> Result<Self, SyncError> {
        let applies = |grant: &&Arc<Grant>| {
            let selected =
                grant.selector.as_ref().zip(labels).is_some_and(|(selector, labels)| selector.matches(labels));
            (selected || grant.namespaces.matches(&user.namespace)) && (grant.allow_prune || !pruning)
        };
        let grants: Vec<_> = grants.iter().filter(applies).cloned().collect();
        if user.kind == Kind::SystemWebhook {
            let is_allowed = grants.iter().any(|grant| grant.allow_system_hooks);
            return if is_allowed { Ok(Self::Unlimited) } else { Err(system_hook_not_permitted(connection, pruning)) };
        }
        let none = grants.is_empty();
        let permit = Self::Granted { grants, connection: connection.into(), pruning };
        if none { Err(permit.refusal()) } else { Ok(permit) }
    }

    pub fn is_limited(&self) -> bool {
        matches!(self, Self::Granted { .. })
    }

    pub fn allows(&self, path: &str) -> bool {
        self.any(|paths| paths.matches(path))
    }

    /// Whether a place that a grant last allowed at `path` is still allowed, with no look-up.
    pub fn covers(&self, path: Option<&str>) -> bool {
        !self.is_limited() || path.is_some_and(|path| self.allows(path))
    }

    pub fn reaches_into(&self, group: &str) -> bool {
        self.any(|paths| paths.reaches_into(group))
    }

    fn any(&self, test: impl Fn(&Globs) -> bool) -> bool {
        match self {
            Self::Unlimited => true,
            Self::Granted { grants, .. } => grants.iter().any(|grant| test(&grant.paths)),
        }
    }

    /// Asks GitLab where the project or group is now. A path in a spec proves nothing: it may be an old one that redirects.
    pub async fn admit(&self, hooks: &mut Hooks) -> Result<(), SyncError> {
        if self.is_limited() {
            self.require(hooks.current_path().await?)?;
        }
        Ok(())
    }

    pub fn require(&self, path: String) -> Result<String, SyncError> {
        if self.allows(&path) { Ok(path) } else { Err(self.refusal()) }
    }

    /// It does not name the path, which a tenant who tries out numeric IDs should not learn.
    pub fn refusal(&self) -> SyncError {
        let (connection, pruning) = match self {
            Self::Granted { connection, pruning, .. } => (&**connection, *pruning),
            Self::Unlimited => ("", false),
        };
        let (what, how) = if pruning { (" with allowPrune", ", or turn pruneUnmanaged off") } else { ("", "") };
        Reason::NotPermitted.because(format!(
            "ClusterGitLabConnection {connection} has no grant{what} for this namespace and the current path of this \
             project or group; ask its owner for one{how}. After a move in GitLab, put the new path in the spec"
        ))
    }
}

fn system_hook_not_permitted(connection: &str, pruning: bool) -> SyncError {
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant with allowSystemHooks{} for this namespace; ask its owner for one",
        if pruning { " and allowPrune" } else { "" }
    ))
}

impl std::hash::Hash for Permit {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        if let Self::Granted { grants, .. } = self {
            grants.iter().for_each(|grant| grant.path_patterns.hash(hasher));
        }
    }
}

/// The path that a look-up last found, granted or not, so that a refused object makes no more calls.
#[derive(Default)]
pub struct LastSeenPath(Option<(u64, Box<str>)>);

impl LastSeenPath {
    pub fn note(&mut self, gitlab_url: &str, reference: &str, path: &str) {
        self.0 = Some((digest((gitlab_url, reference)), path.into()));
    }

    pub fn of(&self, gitlab_url: &str, reference: &str) -> Option<&str> {
        let (place, path) = self.0.as_ref()?;
        (*place == digest((gitlab_url, reference))).then_some(path)
    }

    pub fn forget(&mut self) {
        self.0 = None;
    }
}

#[cfg(test)]
impl Permit {
    pub fn for_paths(glob: &str) -> Self {
        let grant = serde_json::from_value(serde_json::json!({"namespaces": ["*"], "paths": [glob]})).unwrap();
        Self::of(
            "default",
            &compile(&[grant]).unwrap(),
            &ObjectKey::new(Kind::ProjectWebhook, "any", "any"),
            None,
            false,
        )
        .unwrap()
    }
}
