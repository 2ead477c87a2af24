//! Taking hooks away: from an earlier placement after a move, and from everywhere on deletion.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::{Inputs, Pass, Setback};
use crate::api::{ConnectionRef, DeletionPolicy, Placement};
use crate::controller::delivery;
use crate::controller::pace::{Next, digest};
use crate::controller::session::{self, Session};
use crate::engine::{self, Problem, Reason};
use crate::gitlab::Hook;

impl Pass<'_> {
    pub(super) async fn finalize(&mut self) -> Option<Next> {
        delivery::dismiss(self.context, self.key);
        if !self.has_finalizer() {
            return None;
        }
        // A new token or grant is worth a try at once; anything else waits for the backoff.
        let mut access = Vec::new();
        for place in self.placements() {
            let sessions = self.sessions_for(&place).await.unwrap_or_default();
            access.extend(
                sessions.iter().map(|session| (session.revision, session.permit(self.context, self.key, false).ok())),
            );
        }
        if self.memory.pace.begin(digest((self.object.generation(), self.request(), access))).is_some() {
            let started = Instant::now();
            let mut result = Box::pin(self.remove_everywhere()).await;
            if let Ok(left_behind) = &result {
                match self.remove_finalizer().await {
                    Ok(()) => {
                        left_behind.iter().for_each(|(place, why)| self.leave_behind(place, why));
                        self.context.metrics.count_reconcile(self.key.kind, started, None);
                        return None;
                    }
                    Err(failure) => result = Err(failure.into()),
                }
            }
            self.memory.stranded_since = self.object.metadata.deletion_timestamp.as_ref().map(|since| since.0);
            self.settle(started, result.map(drop))?;
        }
        self.report().await
    }

    /// Gives the places that are given up on, each with the reason.
    async fn remove_everywhere(&mut self) -> Result<Vec<(Placement, String)>, Setback> {
        let object = self.object.clone();
        let placements = if self.memory.never_wrote { Vec::new() } else { self.placements() };
        if object.spec.as_ref().is_ok_and(|spec| spec.settings.suspend) {
            return Ok(placements.into_iter().map(|place| (place, "the object is suspended".into())).collect());
        }
        let (conclusive, mut left_behind) = (self.memory.doubt_is_over(), Vec::new());
        let deleted_at =
            object.metadata.deletion_timestamp.as_ref().map_or_else(crate::controller::seams::now, |at| at.0);
        let mut holds = None;
        for place in placements {
            let result = match &object.spec {
                Ok(spec) => self.withdraw(&place, None, spec.settings.deletion_policy).await,
                Err(problem) => Err(problem.clone()),
            };
            match result {
                Ok(()) => {}
                Err(problem) if self.is_hopeless(&problem, deleted_at) => left_behind.push((place, problem.message)),
                Err(problem) => holds = Some(problem),
            }
        }
        if let Some(problem) = holds {
            return Err(Problem { message: format!("the hook cannot be removed yet: {problem}"), ..problem }.into());
        }
        if self.memory.awaits_create() && !conclusive {
            let message = "a create got no answer and may yet take effect; deletion finishes once that is ruled out";
            return Err(Reason::GitLabUnavailable.because(message).into());
        }
        Ok(left_behind)
    }

    /// The second half of a move. `kept` is the hook at the new place, which another name for that place may show too.
    pub(super) async fn clear_earlier_placements(
        &mut self,
        inputs: &Inputs<'_>,
        here: &Placement,
        kept: &Hook,
    ) -> Result<(), Setback> {
        let mut earlier = self.placements();
        earlier.retain(|place| !place.is_same_place(here));
        let (mut remaining, mut left_behind, mut holds) = (vec![here.clone()], Vec::new(), None);
        for place in &earlier {
            let problem = match self.withdraw(place, Some(kept), DeletionPolicy::Delete).await {
                Ok(()) if self.memory.awaits_create() => None,
                Ok(()) => continue,
                Err(problem) => Some(problem),
            };
            let since = *self.memory.stranded_since.get_or_insert_with(crate::controller::seams::now);
            match problem {
                Some(problem) if self.is_hopeless(&problem, since) => left_behind.push((place, problem.message)),
                // A project that is gone most likely took the hook with it, so that does not hold Ready back.
                problem => {
                    holds = problem.filter(|problem| !problem.reason.is_parent_missing()).or(holds);
                    remaining.push(place.clone());
                }
            }
        }
        if remaining.len() <= earlier.len() {
            self.rewrite_record(&remaining).await?;
        }
        left_behind.iter().for_each(|(place, why)| self.leave_behind(place, why));
        if remaining.len() == 1 {
            self.memory.stranded_since = None;
            self.memory.credentials.retain(|session| Arc::ptr_eq(session, &inputs.session));
        }
        holds.map_or(Ok(()), |problem| {
            Err(Problem {
                message: format!("the hook is in place, but the one before the move is not removed yet: {problem}"),
                ..problem
            }
            .into())
        })
    }

    /// An outage is waited out however long it takes. Anything else gets the grace period.
    fn is_hopeless(&self, problem: &Problem, since: Timestamp) -> bool {
        let waited = Duration::try_from(crate::controller::seams::now().duration_since(since)).unwrap_or_default();
        !problem.reason.is_outage() && waited >= self.context.options().deletion_grace.get()
    }

    async fn withdraw(
        &mut self,
        place: &Placement,
        keep: Option<&Hook>,
        policy: DeletionPolicy,
    ) -> Result<(), Problem> {
        let mut result = Ok(());
        for session in self.sessions_for(place).await? {
            result = self.withdraw_through(&session, place, keep, policy).await;
            if result.as_ref().err().is_none_or(|problem| problem.reason.is_outage()) {
                break;
            }
        }
        result
    }

    async fn withdraw_through(
        &mut self,
        session: &Session,
        place: &Placement,
        keep: Option<&Hook>,
        policy: DeletionPolicy,
    ) -> Result<(), Problem> {
        let permit = session.permit(self.context, self.key, false)?;
        self.check_known_paths(&permit, place)?;
        let mut hooks =
            session.client.hooks(place.id.map_or_else(|| self.target(&place.reference), |id| self.target(id)));
        permit.admit(&mut hooks).await?;
        let known_id = self.known_id_at(place);
        let removed = engine::withdraw(&mut hooks, &self.identity(), known_id, keep, policy).await?;
        if removed.iter().any(|id| Some(*id) != known_id) {
            self.memory.account_for_create(true);
        }
        let (reason, verb) =
            if policy == DeletionPolicy::Delete { ("Deleted", "deleted") } else { ("Orphaned", "let go of") };
        for id in removed {
            let note = format!("{verb} hook {id} of {}", self.target(&place.reference));
            self.context.events.normal(self.key, self.object.uid(), reason, &note);
        }
        Ok(())
    }

    /// The ways to a place, best first and never none: its own connection, or that
    /// as remembered if it is gone or points elsewhere now; then the spec's.
    async fn sessions_for(&self, place: &Placement) -> Result<Vec<Arc<Session>>, Problem> {
        let (kind, name) = place.connection.split_once('/').unwrap_or_default();
        let own = ConnectionRef { kind: Some(kind.into()), name: name.into() };
        let leads_there = |session: &Arc<Session>| session.client.address().as_str() == place.gitlab_url;

        let resolved = session::resolve(self.context, self.key, &own).await;
        let remembered = self.memory.credentials.iter().find(|session| {
            session::candidates(&self.key.namespace, &own).contains(&session.connection) && leads_there(session)
        });
        let mut sessions =
            Vec::from_iter(resolved.as_ref().ok().filter(|session| leads_there(session)).or(remembered).cloned());
        if let Ok(spec) = &self.object.spec {
            let current =
                session::resolve(self.context, self.key, &spec.connection_ref.clone().unwrap_or_default()).await;
            sessions.extend(current.ok().filter(leads_there));
        }
        sessions.dedup_by(|one, other| Arc::ptr_eq(one, other));
        if sessions.is_empty() {
            resolved?;
            let message =
                format!("{} no longer points at {}; point it back for a moment", place.connection, place.gitlab_url);
            return Err(Reason::ConnectionNotFound.because(message));
        }
        Ok(sessions)
    }

    fn leave_behind(&self, place: &Placement, why: &str) {
        let hook = self.known_id_at(place).map_or("any hook of this object".into(), |id| format!("hook {id}"));
        let note = format!(
            "left {hook} behind on {} at {}; delete it by hand ({why})",
            self.target(&place.reference),
            place.gitlab_url
        );
        self.context.events.warning(self.key, self.object.uid(), "HookLeftBehind", &crate::text::printable(&note));
        self.context.metrics.count_left_behind(self.key.kind);
    }
}
