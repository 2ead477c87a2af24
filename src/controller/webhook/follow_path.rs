//! Follows a webhook's project or group when its path changes. A renamed project keeps the hook. A project that is
//! marked for deletion gives it up to the project that is made at the spec's path.
//!
//! This file makes the calls, and [`path_check`] decides when.

use super::current_reconcile::{ReconcileError, Reconciliation};
use super::deletion::LeftBehind;
use super::inputs::Inputs;
use super::path_check::{self, PathCheck, PathFacts};
use super::placements;
use crate::api::{PROJECT_PATH, Placement};
use crate::controller::conditions::Status;
use crate::engine::{self, SyncError};
use crate::gitlab::{Client, GitLabError, Hooks};

/// A `Successor` is the project or group that has taken the spec's path from one that is being deleted.
pub struct Successor {
    pub id: u64,
    /// This is set if the hook on the old project or group cannot be removed, and the user must be told so.
    pub left_behind: Option<LeftBehind>,
}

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

    /// Returns the project or group that the spec's path leads to now, if that is not `old`, which is being deleted.
    ///
    /// The annotation that lists where the object may have a hook has only one entry for a path. So both are added to
    /// it by their IDs, after which this is a move like any other, also if the process dies in the middle of it.
    pub async fn find_successor(
        &mut self,
        inputs: &Inputs<'_>,
        client: &Client,
        old: &Placement,
    ) -> Result<Option<Successor>, ReconcileError> {
        let in_spec = engine::target_for_kind(self.key.kind, &old.reference);
        if !inputs.permit.allows(&old.reference) {
            return Ok(None);
        }
        let new = match client.look_up(&in_spec).await {
            Ok(new) if !new.is_being_deleted && inputs.permit.allows(&new.path) => new,
            Ok(_) | Err(GitLabError::ParentNotFound(_)) => return Ok(None),
            Err(error) => return Err(SyncError::from(error).into()),
        };
        let by_id = |id: u64, path: String| Placement {
            reference: id.to_string(),
            id: Some(id),
            granted_path: inputs.permit.is_limited().then_some(path),
            ..old.clone()
        };

        let old_target = placements::target_of(self.key.kind, old);
        let deleted = client.look_up(&old_target).await.map_err(SyncError::from)?;
        let mut left_behind = None;
        if inputs.permit.allows(&deleted.path) {
            self.add_placement(&by_id(deleted.id, deleted.path)).await?;
        } else {
            let why = "it is on the one that is being deleted, whose new path is outside the grant".into();
            left_behind = Some(LeftBehind { place: old.clone(), why });
        }
        self.add_placement(&by_id(new.id, new.path)).await?;
        self.status_draft.current_path = None;
        Ok(Some(Successor { id: new.id, left_behind }))
    }
}
