//! What must hold of trouble in GitLab that comes alone, on whatever state the storms have left.

use std::time::Duration;

use testbed::api_server::{Id, Object};

use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::TestEnv;

const OUTAGE_REPORTED_ONCE: &str = "an outage is one fact, told once";
const PROJECT_ERROR_IS_ISOLATED: &str = "one project's trouble is not the connection's";

/// Long enough for every check to come due twice, and for a probe to fail.
pub const HALF_OF_OUTAGE: Duration = Duration::from_secs(45);

/// The objects as they were when a drill began.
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

    /// Every GitLab has been down, or has refused every token, for two halves. Calls were counted in the second.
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
        // A connection that nobody used in the first half takes one call to find out.
        let calls = env.bookkeeping.lock().scoped_calls;
        require!(calls <= self.connections.len(), OUTAGE_REPORTED_ONCE, "", "more than probes were sent");
        Ok(())
    }

    /// One project has failed every request.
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
