//! Reporting on a connection, and probing it while it is down. Webhooks do not wait for its status.

use std::time::Duration;

use super::report_state::{ReportEvent, ReportState};
use super::status::{self, ConnectionHealth, InstanceInfo, ShardInfo};
use crate::api::RECONCILE_REQUESTED_AT;
use crate::controller::access::Session;
use crate::controller::cache::Connection;
use crate::controller::cluster::StatusRetry;
use crate::controller::context::Context;
use crate::controller::hash::{CheckOffset, InputHash};
use crate::controller::key::ObjectKey;
use crate::controller::queue::{Attempt, Requeue, Schedule, StateMap};
use crate::engine::SyncError;
use crate::gitlab::Priority;

const INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct ConnectionState {
    /// `None` before the first look.
    health: Option<ConnectionHealth>,
    /// The reconcile request that the last pass saw.
    request: Option<String>,
    report_state: ReportState,
    schedule: Schedule,
    status_retry: StatusRetry,
}

pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    states: StateMap<ObjectKey, ConnectionState>,
}

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, states: StateMap::default() }
    }

    pub async fn reconcile(&self, key: &ObjectKey, line: Priority) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let Some(mut connection) = self.ctx.cache.connections.get(key) else {
            self.ctx.access.sessions.forget(key);
            return None;
        };
        let session = self.ctx.access.open(key, &connection).await;
        let request = connection.annotation(RECONCILE_REQUESTED_AT).map(str::to_owned);
        if let Ok(session) = &session
            && self.ctx.outages.probe_if_due(session, request != state.request).await
        {
            state.report_state = state.report_state.after(ReportEvent::Probed);
        }
        let outage = || session.as_ref().ok()?.outage();
        let revision = session.as_ref().map(|session| session.revision).map_err(|error| &error.message);
        let (inputs, started) =
            (InputHash::of((connection.uid(), connection.generation(), &request, revision)), self.ctx.clock.now());
        if let Some(priority) = state.schedule.due(inputs, line, started).filter(|_| outage().is_none()) {
            let (health, error) = match &session {
                Ok(session) => self.check(session, &connection).await,
                Err(error) => (ConnectionHealth::Failing(error.clone()), Some(error.clone())),
            };
            self.ctx.metrics.count_reconcile(key.kind, started.instant, error.as_ref());
            let attempt = Attempt { inputs, priority, offset: CheckOffset::of(connection.uid()), interval: INTERVAL };
            state.schedule.finish(attempt, error.as_ref(), self.ctx.clock.now(), self.ctx.rng.jitter());
            state.health = Some(health);
            state.report_state = state.report_state.after(ReportEvent::Checked);
        }
        state.request = request;
        let outage = outage();
        if let Some(outage) = &outage {
            let is_new_error = state.health.as_ref().and_then(ConnectionHealth::error) != Some(&outage.error);
            state.report_state = state.report_state.after(ReportEvent::OutageSeen { is_new_error });
            (state.health, state.schedule) = (Some(ConnectionHealth::Failing(outage.error.clone())), Schedule::Due);
        }
        let shard_info = ShardInfo {
            shard: self.ctx.options.selector.as_deref(),
            has_secret_selector: self.ctx.options.secret_selector.is_some(),
            report_state: state.report_state,
        };
        let retry =
            match state.health.as_ref().and_then(|health| status::status_to_write(health, &connection, shard_info)) {
                Some(status) => {
                    self.ctx.status_writer.report(key, &mut connection, status, &mut state.status_retry).await
                }
                None => None,
            };
        let event = if retry.is_some() { ReportEvent::StatusWriteFailed } else { ReportEvent::StatusDone };
        state.report_state = state.report_state.after(event);
        // A probe that is past due is being made by another, who triggers a pass when it is done.
        let probe = outage.map(|outage| outage.next_probe).filter(|at| *at > started.instant).map(Requeue::change);
        let next = Requeue::earliest([state.schedule.next(), probe, retry]);
        self.states.keep(key, state);
        next
    }

    /// Also gives what went wrong. Trouble with one of these endpoints leaves the connection usable, and so Ready.
    async fn check(&self, session: &Session, connection: &Connection) -> (ConnectionHealth, Option<SyncError>) {
        let (client, mut info) = (&session.client, InstanceInfo::from(&*connection.status));
        let asked = async {
            client.version_within(Duration::from_secs(1)).await?;
            info.user = client.username().await?;
            info.token_expires_at = client.token_expiry().await?;
            Ok::<_, SyncError>(())
        };
        let session_error = match asked.await {
            Ok(()) => None,
            Err(error) => Some(self.ctx.outages.diagnose(session, error).await),
        };
        let health = match session_error.as_ref().and_then(|session_error| session_error.outage.as_ref()) {
            Some(outage) => ConnectionHealth::Failing(outage.error.clone()),
            None => ConnectionHealth::of(client.version().await.map_err(SyncError::from), info),
        };
        let error = health.error().cloned().or(session_error.map(|session_error| session_error.error));
        (health, error)
    }
}
