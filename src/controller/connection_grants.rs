//! The grants of a ClusterGitLabConnection, which say what each namespace may do with the connection's token.
//!
//! A connection's grants are compiled when it is cached. For each reconcile, the grants that apply to the object are
//! gathered into a [`Permit`], against which the paths of GitLab projects and groups are checked. Before a hook is
//! written, tested or resent to, the permit is narrowed to the grants that allow its destination, so that one grant must
//! allow both. Removing a hook needs only the path.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::core::{Selector, SelectorExt};

use crate::api::{self, Kind};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{Destinations, Globs, Origin, Reason, SyncError};
use crate::gitlab::Hooks;

/// A `Grant` lets some namespaces use a ClusterGitLabConnection for some GitLab paths. It is one entry of the
/// connection's `spec.grants`, with its globs and its label selector compiled.
pub struct Grant {
    namespaces: Globs,
    selector: Option<Selector>,
    paths: Globs,
    /// `None` allows any destination.
    destinations: Option<Destinations>,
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
            destinations: grant.destinations.as_deref().map(Destinations::new).transpose()?,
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

    fn allows_destination(&self, origin: Option<&Origin>) -> bool {
        match &self.destinations {
            Some(destinations) => origin.is_some_and(|origin| destinations.allows(origin)),
            None => true,
        }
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
    /// Only the API token's own rights limit the object. That is so with a namespace's own GitLabConnection.
    Unlimited,
    /// The object is a SystemWebhook, and these entries of `spec.grants` have `allowSystemHooks`. No path limits it.
    System { grants: Vec<Arc<Grant>>, connection: Arc<str>, pruning: bool },
    /// The object may touch only the projects and groups whose paths match one of these entries of its
    /// ClusterGitLabConnection's `spec.grants`.
    Granted {
        grants: Vec<Arc<Grant>>,
        /// The connection's name is kept for error messages.
        connection: Arc<str>,
        /// This flag is set if the object deletes unmanaged hooks, in which case only the entries of the connection's
        /// `spec.grants` that have `allowPrune` count.
        pruning: bool,
        /// This flag is set if an entry was left out because it does not allow the hook's destination.
        is_narrowed: bool,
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
        let mut grants: Vec<_> = grants.iter().filter(applies).cloned().collect();
        if user.kind == Kind::SystemWebhook {
            grants.retain(|grant| grant.allow_system_hooks);
            if grants.is_empty() {
                return Err(system_hook_not_permitted(connection, pruning));
            }
            return Ok(Self::System { grants, connection: connection.into(), pruning });
        }
        if grants.is_empty() {
            return Err(path_not_permitted(connection, pruning));
        }
        Ok(Self::Granted { grants, connection: connection.into(), pruning, is_narrowed: false })
    }

    /// Returns whether any grant that applies to the object has `destinations`.
    pub fn limits_destinations(&self) -> bool {
        match self {
            Self::Unlimited => false,
            Self::System { grants, .. } | Self::Granted { grants, .. } => {
                grants.iter().any(|grant| grant.destinations.is_some())
            }
        }
    }

    /// Keeps only the grants that let a hook deliver to `origin`, and fails if there is none. `None` stands for a URL
    /// whose host is in doubt, which only a grant without `destinations` allows.
    pub fn for_destination(mut self, origin: Option<&Origin>) -> Result<Self, SyncError> {
        let is_allowing = |grant: &Arc<Grant>| grant.allows_destination(origin);
        match &mut self {
            Self::Unlimited => {}
            Self::System { grants, connection, pruning } => {
                if !grants.iter().any(is_allowing) {
                    let and_prune = if *pruning { " and allowPrune" } else { "" };
                    let requirement = format!(" with allowSystemHooks{and_prune}");
                    return Err(destination_not_permitted(connection, &requirement, origin));
                }
            }
            Self::Granted { grants, connection, pruning, is_narrowed } => {
                let count = grants.len();
                grants.retain(is_allowing);
                *is_narrowed |= grants.len() < count;
                if grants.is_empty() {
                    return Err(destination_not_permitted(connection, prune_requirement(*pruning), origin));
                }
            }
        }
        Ok(self)
    }

    /// Returns whether the object is limited to certain paths.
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
            Self::Unlimited | Self::System { .. } => true,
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
            Self::Granted { connection, pruning, is_narrowed: true, .. } => pair_not_permitted(connection, *pruning),
            Self::Granted { connection, pruning, .. } => path_not_permitted(connection, *pruning),
            Self::Unlimited | Self::System { .. } => path_not_permitted("", false),
        }
    }
}

/// Returns the error for a project or group that a connection's `spec.grants` do not open to a namespace. The message
/// leaves the path out, so that a tenant cannot learn the paths of other people's projects by trying out numeric IDs.
fn path_not_permitted(connection: &str, pruning: bool) -> SyncError {
    let requirement = prune_requirement(pruning);
    let alternative = if pruning { ", or turn pruneUnmanaged off" } else { "" };
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant{requirement} for this namespace and the current path of \
         this project or group; ask its owner for one{alternative}. After a move in GitLab, put the new path \
         in the spec"
    ))
}

fn prune_requirement(pruning: bool) -> &'static str {
    if pruning { " with allowPrune" } else { "" }
}

/// Returns the error for a URL that no grant allows. The message leaves the host out, since it may come from a Secret.
fn destination_not_permitted(connection: &str, requirement: &str, origin: Option<&Origin>) -> SyncError {
    let cure = match origin {
        Some(_) => "change the URL, or ask the connection's owner to add its scheme, host and port",
        None => "write the host as a plain ASCII name or a full IP address, and percent-encode any @ in a password",
    };
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant{requirement} for this namespace whose destinations allow \
         the hook's URL, with its variables filled in; {cure}"
    ))
}

/// Returns the error for a path that none of the grants which allow the hook's destination covers. Whether another
/// grant covers it is not said, because that could take a look-up which these grants do not allow.
fn pair_not_permitted(connection: &str, pruning: bool) -> SyncError {
    let requirement = prune_requirement(pruning);
    Reason::NotPermitted.because(format!(
        "ClusterGitLabConnection {connection} has no grant{requirement} for this namespace that has both the current \
         path of this project or group in its paths and the hook's URL in its destinations; change the URL, or ask \
         the connection's owner for such a grant"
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
