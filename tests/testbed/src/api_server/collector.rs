//! The garbage collector and the namespace controller, a write at a time.

use std::collections::BTreeMap;

use serde_json::Value;

use super::store::{ApiServer, Cascade, Id, finalizers, is_deleting};

enum Action {
    Delete(Id),
    Orphan(Id),
    RemoveFinalizer(Id, &'static str),
}

fn owner_uid(object: &Value) -> Option<&str> {
    object["metadata"]["ownerReferences"][0]["uid"].as_str()
}

fn is_held_for(cascade: Cascade, object: &Value) -> bool {
    cascade.finalizer().is_some_and(|finalizer| finalizers(object).contains(&finalizer))
}

impl ApiServer {
    /// Makes one of the writes that are due, chosen at random. False if none is.
    pub fn collect_garbage(&mut self) -> bool {
        let written = match fastrand::choice(self.due_actions()) {
            None => return false,
            Some(Action::Delete(id)) => self.delete(&id, Cascade::Background),
            Some(Action::Orphan(id)) => self.update(&id, |object| object["metadata"]["ownerReferences"] = Value::Null),
            Some(Action::RemoveFinalizer(id, finalizer)) => self.update(&id, |object| {
                let others = finalizers(object).into_iter().filter(|other| *other != finalizer).collect();
                object["metadata"]["finalizers"] = others;
            }),
        };
        written.is_ok()
    }

    fn due_actions(&self) -> Vec<Action> {
        let by_uid: BTreeMap<_, _> =
            self.all().map(|(_, object)| (object["metadata"]["uid"].as_str(), object)).collect();
        let mut actions = Vec::new();
        for (id, object) in self.all() {
            let owner = owner_uid(object).map(|uid| by_uid.get(&Some(uid)));
            let namespace = self.get(&Id::new("namespaces", "", &id.namespace));
            let is_garbage = namespace.is_some_and(|namespace| is_deleting(&namespace))
                || owner.is_some_and(|owner| owner.is_none_or(|owner| is_held_for(Cascade::Foreground, owner)));
            if owner.flatten().is_some_and(|owner| is_held_for(Cascade::Orphan, owner)) {
                actions.push(Action::Orphan(id.clone()));
            } else if is_garbage && !is_deleting(object) {
                actions.push(Action::Delete(id.clone()));
            }
            actions.extend(
                self.finalizer_to_remove(id, object).map(|finalizer| Action::RemoveFinalizer(id.clone(), finalizer)),
            );
        }
        actions
    }

    /// The finalizer of Kubernetes' own that has nothing left to wait for.
    fn finalizer_to_remove(&self, id: &Id, object: &Value) -> Option<&'static str> {
        if !is_deleting(object) {
            return None;
        }
        if id.resource == "namespaces" {
            return self.all().all(|(other, _)| other.namespace != id.name).then_some("kubernetes");
        }
        let cascade =
            [Cascade::Foreground, Cascade::Orphan].into_iter().find(|cascade| is_held_for(*cascade, object))?;
        let has_dependents = self.all().any(|(_, other)| owner_uid(other) == object["metadata"]["uid"].as_str());
        cascade.finalizer().filter(|_| !has_dependents)
    }
}
