//! Reconciles one connection: checks it against GitLab, probes it while it is down, and writes its status.
//!
//! The status only informs people. Webhooks use a connection without waiting for it to be Ready.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::shard_report_state::{ReportEvent, ReportState};
use super::status::{self, ConnectionHealth, InstanceInfo, ShardInfo};
use crate::api::RECONCILE_REQUESTED_AT;
use crate::controller::access::{ProbeTime, Session};
use crate::controller::cache::Connection;
use crate::controller::change_hashes::{CheckOffset, InputHash};
use crate::controller::cluster::StatusRetry;
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::{Attempt, Requeue, Schedule, StateMap};
use crate::engine::SyncError;
use crate::gitlab::Priority;

/// A connection that works is checked again after this long.
const CHECK_INTERVAL: Duration = Duration::from_secs(600);

/// A `ConnectionState` is what the reconciler keeps about one connection between reconciles.
#[derive(Default)]
pub struct ConnectionState {
    /// This is `None` until the connection has first been checked against GitLab or found to be down.
    health: Option<ConnectionHealth>,
    /// This is the value of the `glhook.dev/reconcile-requested-at` annotation that the last reconcile saw.
    request: Option<String>,
    report_state: ReportState,
    schedule: Schedule,
    status_retry: StatusRetry,
}

impl ConnectionState {
    fn record(&mut self, event: ReportEvent) {
        self.report_state = self.report_state.after(event);
    }

    /// Records that the connection is failing with the outage's `error`, and has it checked again as soon as the outage
    /// has ended.
    fn record_outage(&mut self, error: &SyncError) {
        let is_new_error = self.health.as_ref().and_then(ConnectionHealth::error) != Some(error);
        self.record(ReportEvent::OutageSeen { is_new_error });
        self.health = Some(ConnectionHealth::Failing(error.clone()));
        self.schedule = Schedule::Due;
    }
}

/// A `CheckResult` is the outcome of one check of a connection.
struct CheckResult {
    health: ConnectionHealth,
    /// This is the error that the check ran into, if any. Unless only a person can fix it, the check is retried with
    /// back-off. A healthy connection can have one too, because one failing endpoint of GitLab leaves it usable.
    error: Option<SyncError>,
}

/// This `Reconciler` reconciles GitLabConnections and ClusterGitLabConnections.
pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    states: StateMap<ObjectKey, ConnectionState>,
}

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, states: StateMap::default() }
    }

    /// Reconciles one connection, and returns when to reconcile it again. `dequeued_as` is the priority of the worker
    /// pool that runs this reconcile.
    pub async fn reconcile(&self, key: &ObjectKey, dequeued_as: Priority) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let Some(mut connection) = self.ctx.cache.connections.get(key) else {
            self.ctx.session_manager.sessions.forget(key);
            return None;
        };
        let session = self.ctx.session_manager.open(key, &connection).await;
        let current_outage = || session.as_ref().ok()?.outage();

        let request = connection.annotation(RECONCILE_REQUESTED_AT).map(str::to_owned);
        let probe_time = if request == state.request { ProbeTime::AfterBackoff } else { ProbeTime::Now };
        state.request = request;
        if let Ok(session) = &session {
            let has_probed = self.ctx.outages.probe_if_due(session, probe_time).await;
            if has_probed {
                state.record(ReportEvent::Probed);
            }
        }

        let revision = session.as_ref().map(|session| session.revision).map_err(|error| &error.message);
        let inputs = InputHash::of((connection.uid(), connection.generation(), &state.request, revision));
        let started = self.ctx.clock.now();
        if let Some(priority) = state.schedule.due(inputs, dequeued_as, started)
            && current_outage().is_none()
        {
            // A connection's own checks are rare, and go ahead of those of webhooks unless they keep failing.
            let is_retry = state.schedule.failures(inputs) > 0;
            let request_priority = if is_retry { priority } else { Priority::Change };
            let result = match &session {
                Ok(session) => self.check(session, &connection, request_priority).await,
                Err(error) => {
                    CheckResult { health: ConnectionHealth::Failing(error.clone()), error: Some(error.clone()) }
                }
            };
            let offset = CheckOffset::of(connection.uid());
            let attempt = Attempt { inputs, priority, offset, interval: CHECK_INTERVAL };
            self.finish_check(key, attempt, started.instant, result, &mut state);
        }

        let outage = current_outage();
        if let Some(outage) = &outage {
            state.record_outage(&outage.error);
        }
        let status_retry = self.write_status(key, &mut connection, &mut state).await;

        // During an outage, GitLab is probed to see whether it is back. An overdue probe needs no timer, because
        // another task is making it and enqueues the connection afterwards.
        let next_probe = outage.map(|outage| outage.next_probe).filter(|at| *at > started.instant);
        let next = Requeue::earliest([state.schedule.next(), next_probe.map(Requeue::change), status_retry]);
        self.states.put(key, state);
        next
    }

    /// Asks GitLab for its version, the token's user and the token's expiry. An error from only one of those endpoints
    /// leaves the connection usable, so it stays Ready.
    async fn check(&self, session: &Session, connection: &Connection, priority: Priority) -> CheckResult {
        let client = session.client.clone().with_priority(priority);
        let mut info = InstanceInfo::from(&*connection.status);
        let calls = async {
            client.version_within(Duration::from_secs(1)).await?;
            info.user = client.username().await?;
            info.token_expires_at = client.token_expiry().await?;
            Ok::<_, SyncError>(())
        };
        let session_error = match calls.await {
            Ok(()) => None,
            Err(error) => Some(self.ctx.outages.diagnose(session, error).await),
        };
        let health = match session_error.as_ref().and_then(|session_error| session_error.outage.as_ref()) {
            Some(outage) => ConnectionHealth::Failing(outage.error.clone()),
            None => ConnectionHealth::of(client.version().await.map_err(SyncError::from), info),
        };
        let error = health.error().cloned().or(session_error.map(|session_error| session_error.error));
        CheckResult { health, error }
    }

    /// Records the result of checking a connection in the metrics and in `state`, and schedules the next check.
    fn finish_check(
        &self,
        key: &ObjectKey,
        attempt: Attempt,
        started: Instant,
        CheckResult { health, error }: CheckResult,
        state: &mut ConnectionState,
    ) {
        self.ctx.metrics.count_reconcile(key.kind, started, error.as_ref());
        state.schedule.finish(attempt, error.as_ref(), self.ctx.clock.now(), self.ctx.rng.jitter());
        state.health = Some(health);
        state.record(ReportEvent::Checked);
    }

    /// Writes the connection's health to its status, unless another operator shard has written a status that should
    /// stay. Returns when to try again if the write failed.
    async fn write_status(
        &self,
        key: &ObjectKey,
        connection: &mut Arc<Connection>,
        state: &mut ConnectionState,
    ) -> Option<Requeue> {
        let shard_info = ShardInfo {
            shard: self.ctx.options.selector.as_deref(),
            has_secret_selector: self.ctx.options.secret_selector.is_some(),
            report_state: state.report_state,
        };
        let status = state.health.as_ref().and_then(|health| status::status_to_write(health, connection, shard_info));
        let retry = match status {
            Some(status) => self.ctx.status_writer.report(key, connection, status, &mut state.status_retry).await,
            None => None,
        };
        state.record(if retry.is_some() { ReportEvent::StatusWriteFailed } else { ReportEvent::StatusDone });
        retry
    }
}
