//! What must hold of trouble in GitLab that comes alone, on whatever state the storms have left.

use std::time::Duration;

use testbed::api_server::{Id, Object};

use crate::simulation::history::{Verdict, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::World;

const TOLD_ONCE: &str = "an outage is one fact, told once";
const OWN_TROUBLE: &str = "one project's trouble is not the connection's";

/// Long enough for every check to come due twice, and for a probe to fail.
pub const HALF_A_DRILL: Duration = Duration::from_secs(45);

/// The objects as they were when a drill began.
pub struct Before {
    ready: Vec<Object>,
    connections: Vec<Object>,
}

impl Before {
    pub fn of(world: &World) -> Self {
        let api = world.api.lock();
        let mut ready = [webhooks(&api), api.list(SETS)].concat();
        ready.retain(|object| reason(object) == "Synced");
        Self { ready, connections: [api.list(CONNECTIONS), api.list(CLUSTER_CONNECTIONS)].concat() }
    }

    /// Every GitLab has been down, or has refused every token, for two halves. Calls were counted in the second.
    pub fn outage_was_told_once(&self, world: &World) -> Verdict {
        for object in &self.ready {
            require!(is_as_before(world, object), TOLD_ONCE, subject(object), "was written to");
            let way = connection_of(&world.api.lock(), object).filter(|way| reason(way) == "Connected");
            require!(way.is_none() || world.without_checks, TOLD_ONCE, subject(object), "has a Ready connection");
        }
        // A connection that nobody used in the first half takes one call to find out.
        let calls = world.notes.lock().scoped_calls;
        require!(calls <= self.connections.len(), TOLD_ONCE, "", "more than probes were sent");
        Ok(())
    }

    /// One project has failed every request.
    pub fn connections_were_left_alone(&self, world: &World) -> Verdict {
        for connection in &self.connections {
            require!(is_as_before(world, connection), OWN_TROUBLE, subject(connection), "was written to");
        }
        Ok(())
    }
}

fn is_as_before(world: &World, object: &Object) -> bool {
    world.api.lock().get(&Id::of(object)).as_ref() == Some(object)
}
