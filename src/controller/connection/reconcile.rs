//! Reporting on a connection. Webhooks do not wait for this; they find out for themselves.

use std::time::Duration;

use super::access::Access;
use super::state::{self, Facts, State, Voice};
use crate::api::RECONCILE_REQUESTED_AT;
use crate::controller::cluster::{Reporter, StatusRetry};
use crate::controller::key::Key;
use crate::controller::known::{Known, Session};
use crate::controller::schedule::{Call, Memories, Next, Pace, digest};
use crate::controller::seams::{Chance, Clock};
use crate::controller::telemetry::Metrics;
use crate::engine::{Problem, require_supported};
use crate::gitlab::Priority;

const INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Memory {
    /// `None` before the first probe.
    state: Option<State>,
    has_news: bool,
    pace: Pace,
    status_retry: StatusRetry,
}

pub struct Reconciler<'a> {
    pub known: &'a Known,
    pub access: &'a Access<'a>,
    pub reporter: &'a Reporter<'a>,
    pub metrics: &'a Metrics,
    pub clock: Clock,
    pub chance: Chance,
    /// `--selector`
    pub shard: Option<&'a str>,
    pub has_secret_selector: bool,
    pub memories: Memories<Key, Memory>,
}

impl Reconciler<'_> {
    pub async fn reconcile(&self, key: &Key, line: Priority) -> Option<Next> {
        let mut memory = self.memories.take(key).unwrap_or_default();
        let Some(mut connection) = self.known.connections.get(key) else {
            self.known.sessions.forget(key);
            return None;
        };
        let session = self.access.open(key, &connection).await;
        let revision = session.as_ref().map(|session| session.revision).map_err(|problem| &problem.message);
        let request = connection.annotation(RECONCILE_REQUESTED_AT);
        let (inputs, started) =
            (digest((connection.uid(), connection.generation(), request, revision)), self.clock.now());
        if let Some(priority) = memory.pace.due(inputs, line, started) {
            let probed = async { probe(&*session?).await };
            let state = memory.state.insert(probed.await.unwrap_or_else(State::Failing));
            self.metrics.count_reconcile(key.kind, started.instant, state.problem());
            let call = Call { inputs, priority, uid: connection.uid(), interval: INTERVAL };
            memory.pace.finish(call, state.problem(), self.clock.now(), self.chance.jitter());
            memory.has_news = true;
        }
        let voice =
            Voice { shard: self.shard, has_secret_selector: self.has_secret_selector, has_news: memory.has_news };
        let retry = match memory.state.as_ref().and_then(|state| state::report(state, &connection, voice)) {
            Some(status) => self.reporter.report(key, &mut connection, status, &mut memory.status_retry).await,
            None => None,
        };
        memory.has_news &= retry.is_some();
        let next = Next::earliest([memory.pace.next(), retry]);
        self.memories.keep(key, memory);
        next
    }
}

async fn probe(Session { client, .. }: &Session) -> Result<State, Problem> {
    let version = client.version_within(Duration::from_secs(1)).await?;
    let (user, token_expires_at) = (client.username().await?, client.token_expiry().await?);
    let facts = Facts { version: version.text.clone(), user, token_expires_at };
    Ok(match require_supported(&version) {
        Ok(()) => State::Connected(facts),
        Err(problem) => State::Unsupported(facts, problem),
    })
}
