//! Reporting on a connection, and probing it while it is down. Webhooks do not wait for its status.

use std::time::Duration;

use super::access::Access;
use super::outages::Outages;
use super::state::{self, Facts, State, Voice};
use crate::api::RECONCILE_REQUESTED_AT;
use crate::controller::cluster::{StatusRetry, StatusWriter};
use crate::controller::key::ObjectKey;
use crate::controller::known::{Cache, Connection, Session};
use crate::controller::schedule::{Attempt, Requeue, Schedule, StateMap, digest};
use crate::controller::seams::{Clock, Rng};
use crate::controller::telemetry::Metrics;
use crate::engine::SyncError;
use crate::gitlab::Priority;

const INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Memory {
    /// `None` before the first look.
    state: Option<State>,
    /// The reconcile request that the last pass saw.
    request: Option<String>,
    has_news: bool,
    schedule: Schedule,
    status_retry: StatusRetry,
}

pub struct Reconciler<'a> {
    pub cache: &'a Cache,
    pub access: &'a Access<'a>,
    pub outages: &'a Outages<'a>,
    pub status_writer: &'a StatusWriter<'a>,
    pub metrics: &'a Metrics,
    pub clock: Clock,
    pub rng: Rng,
    /// `--selector`
    pub shard: Option<&'a str>,
    pub has_secret_selector: bool,
    pub states: StateMap<ObjectKey, Memory>,
}

impl Reconciler<'_> {
    pub async fn reconcile(&self, key: &ObjectKey, line: Priority) -> Option<Requeue> {
        let mut memory = self.states.take(key).unwrap_or_default();
        let Some(mut connection) = self.cache.connections.get(key) else {
            self.cache.sessions.forget(key);
            return None;
        };
        let session = self.access.open(key, &connection).await;
        let request = connection.annotation(RECONCILE_REQUESTED_AT).map(str::to_owned);
        if let Ok(session) = &session {
            memory.has_news |= self.outages.follow_up(session, request != memory.request).await;
        }
        let outage = || session.as_ref().ok()?.outage();
        let revision = session.as_ref().map(|session| session.revision).map_err(|error| &error.message);
        let (inputs, started) =
            (digest((connection.uid(), connection.generation(), &request, revision)), self.clock.now());
        if let Some(priority) = memory.schedule.due(inputs, line, started).filter(|_| outage().is_none()) {
            let (state, error) = match &session {
                Ok(session) => self.look(session, &connection).await,
                Err(error) => (State::Failing(error.clone()), Some(error.clone())),
            };
            self.metrics.count_reconcile(key.kind, started.instant, error.as_ref());
            let attempt = Attempt { inputs, priority, offset: digest(connection.uid()), interval: INTERVAL };
            memory.schedule.finish(attempt, error.as_ref(), self.clock.now(), self.rng.jitter());
            (memory.state, memory.has_news) = (Some(state), true);
        }
        memory.request = request;
        let outage = outage();
        if let Some(outage) = &outage {
            memory.has_news |= memory.state.as_ref().and_then(State::error) != Some(&outage.error);
            (memory.state, memory.schedule) = (Some(State::Failing(outage.error.clone())), Schedule::Due);
        }
        let voice =
            Voice { shard: self.shard, has_secret_selector: self.has_secret_selector, has_news: memory.has_news };
        let retry = match memory.state.as_ref().and_then(|state| state::report(state, &connection, voice)) {
            Some(status) => self.status_writer.report(key, &mut connection, status, &mut memory.status_retry).await,
            None => None,
        };
        memory.has_news &= retry.is_some();
        // A probe that is past due is being made by another, who triggers a pass when it is done.
        let probe = outage.map(|outage| outage.next_probe).filter(|at| *at > started.instant).map(Requeue::change);
        let next = Requeue::earliest([memory.schedule.next(), probe, retry]);
        self.states.keep(key, memory);
        next
    }

    /// Also gives what went wrong. Trouble with one of these endpoints leaves the connection usable, and so Ready.
    async fn look(&self, session: &Session, connection: &Connection) -> (State, Option<SyncError>) {
        let (client, mut facts) = (&session.client, Facts::from(&*connection.status));
        let asked = async {
            client.version_within(Duration::from_secs(1)).await?;
            facts.user = client.username().await?;
            facts.token_expires_at = client.token_expiry().await?;
            Ok::<_, SyncError>(())
        };
        let trouble = match asked.await {
            Ok(()) => None,
            Err(error) => Some(self.outages.diagnose(session, error).await),
        };
        let state = match trouble.as_ref().and_then(|trouble| trouble.outage.as_ref()) {
            Some(outage) => State::Failing(outage.error.clone()),
            None => State::of(client.version().await.map_err(SyncError::from), facts),
        };
        let error = state.error().cloned().or(trouble.map(|trouble| trouble.error));
        (state, error)
    }
}
