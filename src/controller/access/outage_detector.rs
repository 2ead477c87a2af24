//! Tells an error that affects a whole connection from one that affects a single object, and drives the circuit
//! breaker.
//!
//! One failed call does not prove that the next will fail, so it only prompts a probe, a request that tests whether
//! GitLab is up and accepts the token. If the probe fails too, the connection's session, its GitLab client, is down. No
//! reconciler then calls through it, and the connection's reconciler reports the outage and probes until GitLab answers
//! again.

use super::circuit_breaker::{Outage, suggests_outage};
use super::session::Session;
use crate::controller::cluster::Enqueuer;
use crate::controller::injected_io::{Clock, Rng};
use crate::controller::queue::Postponement;
use crate::engine::{SyncError, SyncErrorKind};

/// A `SessionError` says why calls to GitLab failed or were not made, and whether the whole connection is down.
#[derive(Clone, Debug)]
pub struct SessionError {
    pub error: SyncError,
    /// The outage is `None` if the connection to GitLab works, and the error concerns only the object being reconciled.
    pub outage: Option<Box<Outage>>,
}

impl SessionError {
    /// Returns why a periodic drift check that failed with this error may be postponed without a change to the status.
    /// Returns `None` if the error is GitLab's real answer about the object, which must be reported.
    pub fn postponement(&self) -> Option<Postponement> {
        match &self.outage {
            Some(outage) => Some(Postponement::Outage { since: outage.since }),
            None if self.error.kind == Some(SyncErrorKind::Rationed) => Some(Postponement::Rationed),
            None if self.error.reason.may_affect_whole_connection() => {
                Some(Postponement::Transient { retry_after: self.error.retry_after })
            }
            None => None,
        }
    }
}

/// Fails if GitLab is known to be down for this connection, with the error that a probe of GitLab got.
pub fn require_reachable(session: &Session) -> Result<(), SessionError> {
    let Some(outage) = session.outage() else { return Ok(()) };
    let waiting = format!("waiting for {} {}", session.connection.kind, session.connection.name);
    Err(SessionError { error: outage.error.clone().context(waiting), outage: Some(outage.into()) })
}

/// A `ProbeTime` says when to test whether GitLab works again for a connection that is down.
#[derive(Clone, Copy, PartialEq)]
pub enum ProbeTime {
    /// The next probe of GitLab waits for the circuit breaker's back-off to end.
    AfterBackoff,
    /// GitLab is probed at once, because somebody has changed the connection's `glhook.dev/reconcile-requested-at`
    /// annotation.
    Now,
}

/// The `OutageDetector` probes GitLab after failed calls, and enqueues the objects that an outage or its end affects.
pub struct OutageDetector<'a> {
    pub enqueuer: Enqueuer<'a>,
    pub clock: Clock,
    pub rng: Rng,
}

impl OutageDetector<'_> {
    /// Finds out whether a call to GitLab failed with `error` because its whole connection is down. That can take a
    /// probe of GitLab, which callers that fail at the same time share.
    pub async fn diagnose(&self, session: &Session, error: SyncError) -> SessionError {
        if !suggests_outage(&error) {
            return SessionError { error, outage: None };
        }
        let _probing = session.probe_lock.lock().await;
        if session.breaker.lock().needs_probe(self.clock.now().instant) {
            self.probe(session, &error).await;
        }
        match require_reachable(session) {
            Ok(()) => SessionError { error, outage: None },
            Err(outage_error) => outage_error,
        }
    }

    /// Runs `calls` unless GitLab is known to be down for their connection. If they fail, this finds out whether the
    /// whole connection is down.
    ///
    /// If the connection is down and its back-off has ended, this first tests whether GitLab works again. That is
    /// normally left to the connection's reconciler, but the GitLab client in `session` can stay in use after its
    /// connection resource is deleted, and its outage would then never end.
    pub async fn guard<T>(
        &self,
        session: &Session,
        calls: impl Future<Output = Result<T, SyncError>>,
    ) -> Result<T, SessionError> {
        self.probe_if_due(session, ProbeTime::AfterBackoff).await;
        require_reachable(session)?;
        match calls.await {
            Ok(result) => Ok(result),
            Err(error) => Err(self.diagnose(session, error).await),
        }
    }

    /// Tests whether GitLab works again for a connection that is down, if `time` has come and no other task is probing
    /// it. Returns true if it probed.
    pub async fn probe_if_due(&self, session: &Session, time: ProbeTime) -> bool {
        let Ok(_probing) = session.probe_lock.try_lock() else { return false };
        let Some(outage) = session.outage() else { return false };
        if time == ProbeTime::AfterBackoff && outage.next_probe > self.clock.now().instant {
            return false;
        }
        self.probe(session, &outage.error).await;
        true
    }

    /// Probes GitLab and updates the circuit breaker. During an outage it enqueues the connection, which reports the
    /// outage and schedules the next probe. When an outage ends, it also enqueues every object that uses the
    /// connection.
    ///
    /// `error` is what prompted the probe. A read-only GitLab answers every read, so only a write can probe it.
    async fn probe(&self, session: &Session, error: &SyncError) {
        let was_down = session.outage().is_some();
        let result = if error.kind == Some(SyncErrorKind::GitLabReadOnly) {
            Box::pin(session.client.probe_writes()).await
        } else {
            Box::pin(session.client.probe()).await
        };
        let result = result.map_err(SyncError::from);
        session.breaker.lock().record_probe(result, self.clock.now().instant, self.rng.jitter());
        if session.outage().is_some() {
            self.enqueuer.all(vec![session.connection.clone()]);
        } else if was_down {
            self.enqueuer.with_users(&session.connection);
        }
    }
}
