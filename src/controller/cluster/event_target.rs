//! Which object a Kubernetes Event is recorded on: the object that it is about, or the Set that controls that object.

use crate::api::Kind;
use crate::controller::cache::{Object, ResourceSpec};
use crate::controller::object_key_and_task::ObjectKey;

/// An `ObjectRef` identifies an object as the `regarding` field of an Event does.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectRef {
    pub key: ObjectKey,
    pub uid: String,
}

/// An `EventTarget` is the object that an Event is about, together with its Set if it is a Set's child. The Events of
/// children are merged and recorded on the Set.
#[derive(Clone)]
pub struct EventTarget {
    pub own: ObjectRef,
    pub set: Option<ObjectRef>,
}

impl EventTarget {
    pub fn of<Spec: ResourceSpec>(key: &ObjectKey, object: &Object<Spec>) -> Self {
        let set = object.controlling_set().map(|owner| ObjectRef {
            key: ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, &owner.name),
            uid: owner.uid.clone(),
        });
        Self { own: ObjectRef { key: key.clone(), uid: object.uid().into() }, set }
    }

    /// Returns a target whose Events are recorded on the object itself, even if it is a Set's child. This is for
    /// messages that must not be merged with those of other children.
    pub fn without_set(self) -> Self {
        Self { set: None, ..self }
    }
}
