//! Why work is waiting, which decides whose turns it takes.

use crate::controller::hash::digest;
use crate::fair_queue::FlowKey;

#[derive(Clone, Copy)]
pub enum Cause<'a> {
    Edit,
    Creation,
    Deletion,
    /// The Secret or ConfigMap of this name has changed.
    Value(&'a str),
    /// The Set of this name wants it.
    Set(&'a str),
    /// Nobody is waiting for it.
    Resync,
}

impl Cause<'_> {
    /// The kind of cause comes before the namespace, so that a rotation in a thousand namespaces is one party to an edit.
    pub fn flow(self, namespace: &str) -> FlowKey {
        let (kind, name) = match self {
            Self::Edit => (0, ""),
            Self::Creation => (1, ""),
            Self::Deletion => (2, ""),
            Self::Value(name) => (3, name),
            Self::Set(name) => (4, name),
            Self::Resync => (5, ""),
        };
        FlowKey([kind, digest(namespace), digest(name)])
    }
}
