//! The inputs with which GitLab is asked for a Set's projects, and an ID that tells whether those inputs have changed.

use std::sync::Arc;

use crate::api::{LISTING, Placement, ProjectSource, ProjectWebhookSetSpec, SET_LABEL};
use crate::controller::access::{InstanceChange, Session, instance_change};
use crate::controller::cache::Set;
use crate::controller::change_hashes::{ListHash, RepositoriesHash, SelectorHash};
use crate::controller::connection_grants::Permit;
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery::Permission;
use crate::engine::argocd_flux_objects::DeployedRepositories;
use crate::engine::{Reason, SyncError};

/// A `ProjectQuery` holds what is needed to list a Set's projects in GitLab, besides the Set's `spec.projects`.
pub struct ProjectQuery {
    pub id: QueryId,
    pub session: Arc<Session>,
    /// This says which project paths the Set may use. A ClusterGitLabConnection limits them in its `spec.grants`.
    pub permit: Permit,
    /// The place says where the projects are listed, and is recorded in the Set's `status.listing`. It names the Set's
    /// connection, that connection's GitLab, and a group, a user, or a kind of Argo CD or Flux object.
    pub place: Placement,
    /// This is where the Set's projects were last listed, if that is known.
    pub last_place: Option<Placement>,
    /// This says whether the connection has a new address that must be shown to lead to the same GitLab as the old one,
    /// because the Set names its group or user by a numeric ID.
    pub instance_change: InstanceChange,
    /// These are the repositories that Argo CD or Flux deploys from in the Set's namespace. Only a Set with
    /// `deployedBy` has them.
    pub deployed: Option<DeployedRepositories>,
}

impl ProjectQuery {
    /// Builds the query for the Set's projects from its current spec, its connection, the paths that the connection
    /// allows it, and the repositories that Argo CD or Flux deploys from. It makes no call to GitLab.
    pub async fn build(
        ctx: &Context<'_>,
        key: &ObjectKey,
        set: &Set,
        spec: &ProjectWebhookSetSpec,
    ) -> Result<Self, SyncError> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let session = ctx.session_manager.resolve(&key.namespace, &reference).await?;
        let source = spec.projects.source().map_err(|why| Reason::InvalidSpec.because(why))?;
        let place = match &source {
            ProjectSource::Listed(project_scope) => session.placement(project_scope.reference()),
            ProjectSource::DeployedBy(deployed_by) => session.placement(deployed_by.kind),
        };
        let deployed = match source {
            ProjectSource::Listed(_) => None,
            ProjectSource::DeployedBy(deployed_by) => {
                Some(ctx.cache.gitops.deployed_repositories(&key.namespace, deployed_by)?)
            }
        };
        let last_place = last_placement(ctx, key, set, &place);
        let instance_change = instance_change(&reference, &place, last_place.as_slice())?;
        let permit = ctx.cache.permit(&session.connection, key, false)?;
        let selector = serde_json::json!(spec.projects).to_string();
        let selector_hash = SelectorHash::of((set.uid(), selector, &place.connection, &place.gitlab_url, &permit));
        let id = QueryId { selector_hash, repositories: RepositoriesHash::of(&deployed) };
        Ok(Self { id, session, permit, place, last_place, instance_change, deployed })
    }

    /// Returns a hash that is equal for Sets which read the same list of projects with the same credentials.
    pub fn list_hash(&self) -> ListHash {
        ListHash::of((self.session.revision, &self.place.reference))
    }

    /// Returns where the Set's projects were last listed, if that was the same group or user on the same GitLab.
    pub fn last_place_if_same(&self) -> Option<&Placement> {
        let is_same =
            |last: &&Placement| last.gitlab_url == self.place.gitlab_url && last.reference == self.place.reference;
        self.last_place.as_ref().filter(is_same)
    }
}

/// Returns the connection and the GitLab from which the Set last got its projects, which `status.listing` records.
/// A restore from a backup can lose that field, so an annotation has a copy. If an earlier release has written
/// neither, both are taken from one of the Set's children.
fn last_placement(ctx: &Context, key: &ObjectKey, set: &Set, current: &Placement) -> Option<Placement> {
    if let Some(placement) = &set.status.listing {
        return Some(placement.clone());
    }
    let named = ctx.cache.named_as_children_of(key).into_values();
    let mut children = named.filter(|webhook| webhook.label(SET_LABEL).is_some());
    let placement = children.find_map(|child| child.recorded_placements().pop())?;
    // Only a Set with children gets here, so the annotation on a new Set's copied manifest counts for nothing.
    if let Some(recorded) = set.annotation(LISTING).and_then(|json| serde_json::from_str(json).ok()) {
        return Some(recorded);
    }
    Some(Placement { reference: current.reference.clone(), id: None, ..placement })
}

impl Permission for Permit {
    fn allows(&self, path: &str) -> bool {
        Permit::allows(self, path)
    }

    fn allows_some_within(&self, path: &str) -> bool {
        self.could_match_within(path)
    }

    fn refusal(&self) -> SyncError {
        self.not_permitted_error()
    }
}

/// A `QueryId` holds hashes of the inputs with which a Set's projects are listed. A list of projects is used only while
/// the Set's [`ProjectQuery`] still has the ID that the list was made for.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct QueryId {
    pub selector_hash: SelectorHash,
    /// This is a hash of the repositories that Argo CD or Flux deploys from. It is kept apart from `selector_hash`
    /// because the repositories change far more often than the Set's selector, and a change to them must not discard
    /// the cached answers about which GitLab project each repository is.
    pub repositories: RepositoriesHash,
}
