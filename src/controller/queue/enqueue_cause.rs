//! Why work is waiting, which decides whose turns it takes.

use crate::controller::hash::digest;
use crate::fair_queue::{CauseKind, FlowKey};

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
        let (cause, name) = match self {
            Self::Edit => (CauseKind::Edit, ""),
            Self::Creation => (CauseKind::Creation, ""),
            Self::Deletion => (CauseKind::Deletion, ""),
            Self::Value(name) => (CauseKind::Value, name),
            Self::Set(name) => (CauseKind::Set, name),
            Self::Resync => (CauseKind::Resync, ""),
        };
        FlowKey { cause, namespace_hash: digest(namespace), name_hash: digest(name) }
    }
}
