//! The garbage collector and the namespace controller, a write at a time.

use std::collections::BTreeMap;

use serde_json::Value;

use super::store::{ApiServer, Cascade, Id, finalizers, is_deleting};

enum Chore {
    Delete(Id),
    Disown(Id),
    Release(Id, &'static str),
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
        let written = match fastrand::choice(self.chores()) {
            None => return false,
            Some(Chore::Delete(id)) => self.delete(&id, Cascade::Background),
            Some(Chore::Disown(id)) => self.update(&id, |object| object["metadata"]["ownerReferences"] = Value::Null),
            Some(Chore::Release(id, finalizer)) => self.update(&id, |object| {
                let others = finalizers(object).into_iter().filter(|other| *other != finalizer).collect();
                object["metadata"]["finalizers"] = others;
            }),
        };
        written.is_ok()
    }

    fn chores(&self) -> Vec<Chore> {
        let by_uid: BTreeMap<_, _> =
            self.all().map(|(_, object)| (object["metadata"]["uid"].as_str(), object)).collect();
        let mut chores = Vec::new();
        for (id, object) in self.all() {
            let owner = owner_uid(object).map(|uid| by_uid.get(&Some(uid)));
            let namespace = self.get(&Id::new("namespaces", "", &id.namespace));
            let is_doomed = namespace.is_some_and(|namespace| is_deleting(&namespace))
                || owner.is_some_and(|owner| owner.is_none_or(|owner| is_held_for(Cascade::Foreground, owner)));
            if owner.flatten().is_some_and(|owner| is_held_for(Cascade::Orphan, owner)) {
                chores.push(Chore::Disown(id.clone()));
            } else if is_doomed && !is_deleting(object) {
                chores.push(Chore::Delete(id.clone()));
            }
            chores.extend(self.spent_finalizer(id, object).map(|finalizer| Chore::Release(id.clone(), finalizer)));
        }
        chores
    }

    /// The finalizer of Kubernetes' own that has nothing left to wait for.
    fn spent_finalizer(&self, id: &Id, object: &Value) -> Option<&'static str> {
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
