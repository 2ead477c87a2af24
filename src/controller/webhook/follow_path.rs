//! Follows a webhook's project or group when its path changes. A renamed project keeps the hook. A project that is
//! marked for deletion gives it up to the project that is made at the spec's path.
//!
//! This file makes the calls, and [`path_check`] decides when.

use super::current_reconcile::{ReconcileError, Reconciliation};
use super::inputs::Inputs;
use super::path_check::{self, PathCheck, PathFacts};
use crate::api::{PROJECT_PATH, Placement};
use crate::controller::conditions::Status;
use crate::engine::{self, SyncError, SyncErrorKind};
use crate::gitlab::{Client, GitLabError, HookScope, Hooks, Target};

impl Reconciliation<'_> {
    /// Arranges for this sync to confirm the path of the project or group `here`. Fails if a lookup is due at once, and
    /// shows that the project or group is being deleted.
    pub async fn start_path_check(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        hooks: &mut Hooks,
    ) -> Result<(), SyncError> {
        let was_found = here.id.is_some();
        if !was_found {
            self.status_draft.current_path = None;
        }
        let in_spec = engine::target_for_kind(self.key.kind, &here.reference);
        let facts = PathFacts {
            was_found,
            is_child: self.object.annotation(PROJECT_PATH).is_some(),
            spec_path: in_spec.path(),
            current_path: self.status_draft.current_path.as_deref(),
            is_last_path_granted: inputs.permit.allows_last_granted_path(here.granted_path.as_deref()),
            is_unchecked: inputs.permit.is_limited() && here.granted_path.is_none(),
            is_requested: self.object.has_unhandled_request(&self.status_draft),
            not_ready_reason: self.object.status.not_ready_reason(),
        };
        match path_check::decide(facts) {
            PathCheck::Skip => {}
            PathCheck::ListBy(path) => hooks.expect_path(path),
            PathCheck::LookUp => self.look_up_path(inputs, here, hooks).await?,
            PathCheck::LookUpAfterReading => hooks.doubt_path(),
        }
        Ok(())
    }

    /// Looks the project or group up, and fails if it is being deleted. A new path is noted for the status, unless it
    /// is outside the connection's grants, since a namespace must learn nothing of such paths.
    pub async fn look_up_path(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        hooks: &Hooks,
    ) -> Result<(), SyncError> {
        let Some(path) = engine::require_not_being_deleted(hooks).await? else { return Ok(()) };
        if !inputs.permit.allows(&path) {
            return Ok(());
        }
        let in_spec = engine::target_for_kind(self.key.kind, &here.reference);
        let is_renamed = in_spec.path().is_some_and(|in_spec| !in_spec.eq_ignore_ascii_case(&path));
        self.status_draft.current_path = is_renamed.then(|| path.as_str().into());
        if inputs.permit.is_limited() {
            here.granted_path = Some(path);
        }
        Ok(())
    }

    /// Returns where the spec's path leads now that `old` is gone, hidden or being deleted, as `error` says. Fails with
    /// that error if the path leads to no project or group that may take the hook.
    ///
    /// `old` is first recorded with its ID. It thereby stays a place that the hook must be removed from, though its
    /// path is another's, also if the process dies in the middle of the move.
    pub async fn find_successor(
        &mut self,
        inputs: &Inputs<'_>,
        client: &Client,
        old: &Placement,
        error: SyncError,
    ) -> Result<Placement, ReconcileError> {
        if !inputs.permit.allows(&old.reference) {
            return Err(error.into());
        }
        self.add_placement(old).await?;
        let is_being_deleted = error.kind == Some(SyncErrorKind::BeingDeleted);
        let in_spec = engine::target_for_kind(self.key.kind, &old.reference);
        if !is_being_deleted && !leads_elsewhere(client, &in_spec, old.id).await? {
            return Err(error.into());
        }
        let by_path = Placement { id: None, granted_path: None, ..old.clone() };
        let successor = match client.look_up(&in_spec).await {
            Ok(new) if !new.is_being_deleted && inputs.permit.allows(&new.path) => {
                Placement { id: Some(new.id), granted_path: inputs.permit.is_limited().then_some(new.path), ..by_path }
            }
            Ok(_) | Err(GitLabError::ParentNotFound(_)) if is_being_deleted => return Err(error.into()),
            // A sync by the path reports why that project cannot take the hook. It also works with a token that may
            // manage a project's hooks but not read the project.
            Ok(_) | Err(GitLabError::Forbidden(_) | GitLabError::NotGranted(_)) => by_path,
            Err(error) => return Err(SyncError::from(error).into()),
        };
        self.status_draft.current_path = None;
        Ok(successor)
    }
}

/// Tells whether `path` may lead to another project or group than that with `old_id`. This takes one request, so that
/// a webhook whose project stays hidden costs no more than two at each retry.
async fn leads_elsewhere(client: &Client, path: &Target, old_id: Option<u64>) -> Result<bool, SyncError> {
    let found = match path.scope {
        HookScope::Group => client.group(path.reference()).await.map(|group| group.id),
        HookScope::Project | HookScope::Instance => client.project(path.reference()).await.map(|project| project.id),
    };
    match found {
        Ok(id) => Ok(Some(id) != old_id),
        Err(GitLabError::Forbidden(_) | GitLabError::NotGranted(_)) => Ok(true),
        Err(error) => Err(error.into()),
    }
}
