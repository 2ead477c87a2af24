//! This module defines `Workload` and the helpers that all its actions use to pick and write objects.

use std::sync::Arc;

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id, Object, is_deleting};

use super::manifests::{merge, one_of};
use crate::simulation::reference_model::{address, connection_of, parent_on, subject};
use crate::simulation::replicas::{Replicas, SHARDS};
use crate::simulation::test_env::{Layout, TestEnv, instance_at};

pub struct Workload {
    pub env: Arc<TestEnv>,
    pub replicas: Replicas,
    /// The counter makes generated names and values unique.
    counter: u32,
}

/// Returns the subject under which a change to an object goes into the history. A change to a connection or a Secret is
/// shown for every object that may use it.
fn history_subject(id: &Id) -> String {
    match (id.resource.contains("webhook"), id.namespace.as_str()) {
        (true, namespace) => format!("{namespace}/{}", id.name),
        (false, "" | "ops") => String::new(),
        (false, namespace) => format!("{namespace}/"),
    }
}

impl Workload {
    pub fn new(env: Arc<TestEnv>) -> Self {
        Self { replicas: Replicas::new(env.clone()), env, counter: 0 }
    }

    pub fn fresh_number(&mut self) -> u32 {
        self.counter += 1;
        self.counter
    }

    pub fn interval(&self) -> &'static str {
        if self.env.without_routine_checks { "8760h" } else { "20s" }
    }

    /// Records that an action may have changed which projects a Set matches.
    pub fn note_that_sets_may_change(&self) {
        self.env.bookkeeping.lock().sets_may_change = true;
    }

    /// Returns a random object of these resources that `is_wanted` accepts and that is not being deleted.
    pub fn any(&self, resources: &[&str], is_wanted: impl Fn(&Value) -> bool) -> Option<Object> {
        let objects = resources.iter().flat_map(|resource| self.env.api.lock().list(resource));
        fastrand::choice(Vec::from_iter(objects.filter(|object| !is_deleting(object) && is_wanted(object))))
    }

    pub fn create(&self, mut object: Value) -> Option<()> {
        let id = Id::of(&object);
        if self.env.layout == Layout::Sharded
            && id.resource.contains("webhook")
            && object["metadata"]["labels"].is_null()
        {
            object["metadata"]["labels"] = json!({"shard": one_of(&SHARDS)});
        }
        let created = self.env.api.lock().create(object).ok()?;
        self.env.record(
            history_subject(&id),
            format!("somebody creates {id} {} {}", created["metadata"]["labels"], created["spec"]),
        );
        Some(())
    }

    pub fn patch(&self, object: &Value, patch: Value) -> Option<()> {
        let id = Id::of(object);
        self.env.api.lock().update(&id, |object| merge(object, &patch)).ok()?;
        self.env.record(history_subject(&id), format!("somebody patches {id} {patch}"));
        Some(())
    }

    pub fn delete(&self, object: &Value, cascade: Cascade) -> Option<()> {
        let id = Id::of(object);
        self.env.api.lock().delete(&id, cascade).ok()?;
        self.env.bookkeeping.lock().intent.round.deleted_by_hand.insert(subject(object));
        self.env.record(history_subject(&id), format!("somebody deletes {id} ({cascade:?})"));
        Some(())
    }

    /// Returns the ID of the project or group that `object` names, on the GitLab that its connection points to now.
    pub fn look_up(&self, object: &Value) -> Option<u64> {
        let connection = connection_of(&self.env.api.lock(), object)?;
        match parent_on(&self.env.gitlabs[instance_at(address(&connection))].state(), object)? {
            testbed::gitlab::Parent::Project(id) | testbed::gitlab::Parent::Group(id) => Some(id),
            testbed::gitlab::Parent::Instance => None,
        }
    }
}
