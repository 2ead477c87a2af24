//! These invariants must hold in the outage phase, when GitLab fails and nothing else happens. The phase starts from
//! whatever state the earlier rounds have left.

use std::time::Duration;

use testbed::api_server::{Id, Object};

use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::TestEnv;

const OUTAGE_REPORTED_ONCE: &str = "an outage is one fact, told once";
const PROJECT_ERROR_IS_ISOLATED: &str = "one project's trouble is not the connection's";

/// Half of the outage is long enough for every routine check to come due twice, and for a connection's probe to fail.
pub const HALF_OF_OUTAGE: Duration = Duration::from_secs(45);

/// A `Snapshot` holds the Ready objects and the connections as they were when the outage phase began.
pub struct Snapshot {
    ready: Vec<Object>,
    connections: Vec<Object>,
}

impl Snapshot {
    pub fn of(env: &TestEnv) -> Self {
        let api = env.api.lock();
        let mut ready = [webhooks(&api), api.list(SETS)].concat();
        ready.retain(|object| reason(object) == "Synced");
        Self { ready, connections: [api.list(CONNECTIONS), api.list(CLUSTER_CONNECTIONS)].concat() }
    }

    /// Checks that only the connections reported the outage, after every GitLab has been down or has rejected every
    /// token. Requests are counted in the second half of the outage only.
    pub fn only_connections_reported_outage(&self, env: &TestEnv) -> CheckResult {
        for object in &self.ready {
            require!(is_as_before(env, object), OUTAGE_REPORTED_ONCE, subject(object), "was written to");
            let connection =
                connection_of(&env.api.lock(), object).filter(|connection| reason(connection) == "Connected");
            require!(
                connection.is_none() || env.without_routine_checks,
                OUTAGE_REPORTED_ONCE,
                subject(object),
                "has a Ready connection"
            );
        }
        // A connection that was not used in the first half needs one request to discover the outage.
        let calls = env.bookkeeping.lock().scoped_calls;
        require!(calls <= self.connections.len(), OUTAGE_REPORTED_ONCE, "", "more than probes were sent");
        Ok(())
    }

    /// Checks that no connection was written to while every request for one project failed.
    pub fn connections_were_not_written(&self, env: &TestEnv) -> CheckResult {
        for connection in &self.connections {
            require!(is_as_before(env, connection), PROJECT_ERROR_IS_ISOLATED, subject(connection), "was written to");
        }
        Ok(())
    }
}

fn is_as_before(env: &TestEnv, object: &Object) -> bool {
    env.api.lock().get(&Id::of(object)).as_ref() == Some(object)
}
