//! Reporting on a connection. Webhooks do not wait for this; they find out for themselves.

use std::time::Duration;

use tokio::time::Instant;

use super::conditions::{self, report};
use super::context::Context;
use super::object::Key;
use super::pace::{Next, Pace, digest};
use super::session::{self, Session};
use crate::api::{ConnectionStatus, RECONCILE_REQUESTED_AT};
use crate::engine::{Problem, require_supported};

const INTERVAL: Duration = Duration::from_secs(600);

pub async fn reconcile(context: &Context, key: &Key) -> Option<Next> {
    let mut pace = context.connection_memories.lock().remove(key).unwrap_or_default();
    let Some(connection) = context.connections.get(key) else {
        context.sessions.lock().remove(key);
        return None;
    };
    if connection.status.conditions.is_empty() {
        *pace = Pace::default();
    }
    let session = session::open(context, key, key, &connection).await;
    let revision = session.as_ref().map(|session| session.revision).map_err(|problem| &problem.message);
    let inputs =
        digest((connection.uid(), connection.generation(), connection.annotation(RECONCILE_REQUESTED_AT), revision));
    if pace.begin(inputs).is_some() {
        // What GitLab said before stays when it cannot be asked: the expiry explains a 401.
        let (started, mut status) = (Instant::now(), connection.status.clone());
        let problem = match session {
            Ok(session) => ask(&session, &mut status).await.err(),
            Err(problem) => Some(problem),
        };
        context.metrics.count_reconcile(key.kind, started, problem.as_ref());
        pace.finish(problem.as_ref(), connection.uid(), INTERVAL);
        let findings = problem
            .as_ref()
            .map_or_else(|| conditions::ready("Connected", "GitLab accepts the token".into()), conditions::not_ready);
        if !report(context, &context.connections, key, &connection, status, findings).await {
            return Some(Next::soon());
        }
    }
    let next = pace.next();
    context.connection_memories.lock().insert(key.clone(), pace);
    Some(next)
}

async fn ask(session: &Session, status: &mut ConnectionStatus) -> Result<(), Problem> {
    let version = session.client.version_within(Duration::from_secs(1)).await?;
    status.version = Some(version.text.clone());
    status.user = session.client.username().await?;
    status.token_expires_at = session.client.token_expiry().await?;
    require_supported(&version)
}
