//! The grants of a ClusterGitLabConnection, which say what each namespace may do with the connection's token.
//!
//! A connection's grants are compiled when it is cached. For each reconcile, the grants that apply to the object are
//! gathered into a [`Permit`], against which the paths of GitLab projects and groups are checked.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::core::{Selector, SelectorExt};

use crate::api::{self, Kind};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{Globs, Reason, SyncError};
use crate::gitlab::Hooks;

/// A `Grant` lets some namespaces use a ClusterGitLabConnection for some GitLab paths. It is one entry of the
/// connection's `spec.grants`, with its globs and its label selector compiled.
pub struct Grant {
    namespaces: Globs,
    selector: Option<Selector>,
    paths: Globs,
    allow_prune: bool,
    allow_system_hooks: bool,
    /// The globs of the allowed GitLab paths are also kept as text, so that they can be hashed to tell when they have
    /// changed.
    path_patterns: Vec<String>,
}

impl Grant {
    fn compile(grant: &api::Grant) -> Result<Self, SyncError> {
        let namespaces = Globs::new(&grant.namespaces)?;
        let selector = grant.namespace_selector.clone().map(Selector::try_from).transpose();
        let selector =
            selector.map_err(|error| Reason::InvalidSpec.because(format!("{error}; correct the namespaceSelector")))?;
        Ok(Self {
            namespaces,
            selector,
            paths: Globs::new(&grant.paths)?,
            allow_prune: grant.allow_prune,
            allow_system_hooks: grant.allow_system_hooks,
            path_patterns: grant.paths.clone(),
        })
    }

    /// Returns whether this entry of a connection's `spec.grants` selects a namespace, either by its labels or by its
    /// name. A namespace whose labels are not cached can match only by name.
    fn applies_to(&self, namespace: &str, labels: Option<&BTreeMap<String, String>>) -> bool {
        if let (Some(selector), Some(labels)) = (&self.selector, labels)
            && selector.matches(labels)
        {
            return true;
        }
        self.namespaces.matches(namespace)
    }
}

/// `Grants` holds the compiled `spec.grants` of one connection, which say what each namespace may do with its token.
/// One invalid entry makes the whole list an error.
pub type Grants = Result<Vec<Arc<Grant>>, SyncError>;

pub fn compile(grants: &[api::Grant]) -> Grants {
    grants.iter().map(|grant| Grant::compile(grant).map(Arc::new)).collect()
}

/// A `Permit` says which GitLab projects and groups one object may touch through its connection.
#[derive(Clone)]
pub enum Permit {
    /// Only the API token's own rights limit the object. That is so with a namespace's own GitLabConnection, and for a
    /// SystemWebhook that its ClusterGitLabConnection's `spec.grants` allow.
    Unlimited,
    /// The object may touch only the projects and groups whose paths match one of these entries of its
    /// ClusterGitLabConnection's `spec.grants`.
    Granted {
        grants: Vec<Arc<Grant>>,
        /// The connection's name is kept for error messages.
        connection: Arc<str>,
        /// This flag is set if the object deletes unmanaged hooks, in which case only the entries of the connection's
        /// `spec.grants` that have `allowPrune` count.
        pruning: bool,
    },
}

impl Permit {
    /// Works out which projects and groups the object `user` may touch, from the entries of its connection's
    /// `spec.grants` that apply to its namespace, whose labels are `labels`. With `pruning`, only entries that have
    /// `allowPrune` apply. Fails if no entry applies, or for a SystemWebhook, if none of those that apply has
    /// `allowSystemHooks`.
    pub fn of(
        connection: &str,
        grants: &[Arc<Grant>],
        user: &ObjectKey,
        labels: Option<&BTreeMap<String, String>>,
        pruning: bool,
    ) -> Result<Self, SyncError> {
        let applies =
            |grant: &&Arc<Grant>| grant.applies_to(&user.namespace, labels) && (grant.allow_prune || !pruning);
        let grants: Vec<_> = grants.iter().filter(applies).cloned().collect();
        if user.kind == Kind::SystemWebhook {
            let is_allowed = grants.iter().any(|grant| grant.allow_system_hooks);
            return if is_allowed { Ok(Self::Unlimited) } else { Err(system_hook_not_permitted(connection, pruning)) };
        }
        if grants.is_empty() {
            return Err(path_not_permitted(connection, pruning));
        }
        Ok(Self::Granted { grants, connection: connection.into(), pruning })
    }

    pub fn is_limited(&self) -> bool {
        matches!(self, Self::Granted { .. })
    }

    /// Returns whether the object may touch the GitLab project or group with this full path.
    pub fn allows(&self, path: &str) -> bool {
        self.any(|paths| paths.matches(path))
    }

    /// Returns whether the object may touch a project or group, judging by a remembered path so that GitLab need not be
    /// asked for the current one. `path` is the path that the project or group had when it last passed a check against
    /// the connection's `spec.grants`. For `None`, only an object that may touch every path gets true.
    pub fn allows_last_granted_path(&self, path: Option<&str>) -> bool {
        !self.is_limited() || path.is_some_and(|path| self.allows(path))
    }

    /// Returns whether the GitLab paths that the object may touch could include this group, or some project or subgroup
    /// inside it.
    pub fn could_match_within(&self, group: &str) -> bool {
        self.any(|paths| paths.could_match_within(group))
    }

    /// Returns whether `test` passes for the path globs of any entry of `spec.grants` that applies to the object. It is
    /// always true for an object that is not limited to certain paths.
    fn any(&self, test: impl Fn(&Globs) -> bool) -> bool {
        match self {
            Self::Unlimited => true,
            Self::Granted { grants, .. } => grants.iter().any(|grant| test(&grant.paths)),
        }
    }

    /// Asks GitLab for the current path of a hook's project or group, and fails if the object may not touch that path.
    /// The path in a spec cannot be trusted, since it may be an old path that GitLab redirects. No call is made for an
    /// object that is not limited to certain paths.
    pub async fn check_current_path(&self, hooks: &mut Hooks) -> Result<(), SyncError> {
        if self.is_limited() {
            self.require(hooks.current_path().await?)?;
        }
        Ok(())
    }

    /// Returns `path` if the object may touch the GitLab project or group there, and a `NotPermitted` error if not.
    pub fn require(&self, path: String) -> Result<String, SyncError> {
        if self.allows(&path) { Ok(path) } else { Err(self.not_permitted_error()) }
    }

    /// Returns the `NotPermitted` error for a project or group that the object may not touch through its connection.
    pub fn not_permitted_error(&self) -> SyncError {
        match self {
            Self::Granted { connection, pruning, .. } => path_not_permitted(connection, *pruning),
            Self::Unlimited => path_not_permitted("", false),
        }
    }
}

/// Returns the error for a project or group that a connection's `spec.grants` do not open to a namespace. The message
/// leaves the path out, so that a tenant cannot learn the paths of other people's projects by trying out numeric IDs.
fn path_not_permitted(connection: &str, pruning: bool) -> SyncError {
    let requirement = if pruning { " with allowPrune" } else { "" };
    let alternative = if pruning { ", or turn pruneUnmanaged off" } else { "" };
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant{requirement} for this namespace and the current path of \
         this project or group; ask its owner for one{alternative}. After a move in GitLab, put the new path \
         in the spec"
    ))
}

fn system_hook_not_permitted(connection: &str, pruning: bool) -> SyncError {
    let and_prune = if pruning { " and allowPrune" } else { "" };
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant with allowSystemHooks{and_prune} for this namespace; \
         ask its owner for one"
    ))
}

/// The hash covers only the globs of the GitLab paths that an object may touch, so it changes when the allowed paths
/// may have changed.
impl std::hash::Hash for Permit {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        if let Self::Granted { grants, .. } = self {
            for grant in grants {
                grant.path_patterns.hash(hasher);
            }
        }
    }
}
