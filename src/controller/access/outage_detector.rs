//! Telling a connection's trouble from an object's.
//!
//! A failed call proves nothing about the next, so it only prompts a probe. If that fails too, the session is down:
//! nobody calls through it, and its connection says so and probes until it is back.

use super::circuit_breaker::{Outage, suggests_outage};
use super::session::Session;
use crate::controller::cluster::Enqueuer;
use crate::controller::environment::{Clock, Rng};
use crate::controller::queue::Postponement;
use crate::engine::SyncError;

/// Why calls failed, or were not made.
#[derive(Clone, Debug)]
pub struct SessionError {
    pub error: SyncError,
    /// `None` if it is the object's own.
    pub outage: Option<Box<Outage>>,
}

impl SessionError {
    /// How a check that met it is put off. `None` if it is GitLab's answer about the object.
    pub fn postponement(&self) -> Option<Postponement> {
        match &self.outage {
            Some(outage) => Some(Postponement::Outage { since: outage.since }),
            None if self.error.reason.may_affect_whole_connection() => {
                Some(Postponement::Transient { asked: self.error.retry_after })
            }
            None => None,
        }
    }
}

/// Refuses a session that is down.
pub fn require_reachable(session: &Session) -> Result<(), SessionError> {
    let Some(outage) = session.outage() else { return Ok(()) };
    let waiting = format!("waiting for {} {}", session.connection.kind, session.connection.name);
    Err(SessionError { error: outage.error.clone().context(waiting), outage: Some(outage.into()) })
}

pub struct OutageDetector<'a> {
    pub enqueuer: Enqueuer<'a>,
    pub clock: Clock,
    pub rng: Rng,
}

impl OutageDetector<'_> {
    /// After calls through `session` have failed.
    pub async fn diagnose(&self, session: &Session, error: SyncError) -> SessionError {
        if !suggests_outage(&error) {
            return SessionError { error, outage: None };
        }
        let _probing = session.probe_lock.lock().await;
        if session.breaker.lock().needs_probe(self.clock.now().instant) {
            self.probe(session).await;
        }
        require_reachable(session).err().unwrap_or(SessionError { error, outage: None })
    }

    /// Makes `calls` unless the session is down. It may be one that no connection looks after any more, so this
    /// also makes a probe that is due.
    pub async fn guard<T>(
        &self,
        session: &Session,
        calls: impl Future<Output = Result<T, SyncError>>,
    ) -> Result<T, SessionError> {
        self.probe_if_due(session, false).await;
        require_reachable(session)?;
        match calls.await {
            Ok(result) => Ok(result),
            Err(error) => Err(self.diagnose(session, error).await),
        }
    }

    /// Probes a session that is down, if that is due or `is_requested`. Gives whether it did.
    pub async fn probe_if_due(&self, session: &Session, is_requested: bool) -> bool {
        let is_due = |outage: Outage| is_requested || outage.next_probe <= self.clock.now().instant;
        let probe_lock = session.probe_lock.try_lock().ok().filter(|_| session.outage().is_some_and(is_due));
        if probe_lock.is_some() {
            self.probe(session).await;
        }
        probe_lock.is_some()
    }

    async fn probe(&self, session: &Session) {
        let was_down = session.outage().is_some();
        let found = Box::pin(session.client.probe()).await.map_err(SyncError::from);
        session.breaker.lock().record_probe(found, self.clock.now().instant, self.rng.jitter());
        match (was_down, session.outage()) {
            (_, Some(_)) => self.enqueuer.all(vec![session.connection.clone()]),
            (true, None) => self.enqueuer.with_users(&session.connection),
            (false, None) => {}
        }
    }
}
