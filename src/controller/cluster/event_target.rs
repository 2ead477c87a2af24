//! The object that an Event is about.

use crate::api::Kind;
use crate::controller::cache::{Object, ResourceSpec};
use crate::controller::key::ObjectKey;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectRef {
    pub key: ObjectKey,
    pub uid: String,
}

/// An object, and the Set that speaks for it.
#[derive(Clone)]
pub struct EventTarget {
    pub own: ObjectRef,
    pub set: Option<ObjectRef>,
}

impl EventTarget {
    pub fn of<Spec: ResourceSpec>(key: &ObjectKey, object: &Object<Spec>) -> Self {
        let set = object.set().map(|owner| ObjectRef {
            key: ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, &owner.name),
            uid: owner.uid.clone(),
        });
        Self { own: ObjectRef { key: key.clone(), uid: object.uid().into() }, set }
    }

    /// For what must be told of each object by itself.
    pub fn alone(self) -> Self {
        Self { set: None, ..self }
    }
}
