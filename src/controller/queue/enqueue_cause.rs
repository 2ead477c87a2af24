//! The reasons for which a task is enqueued. Tasks with the same reason and namespace wait in one line, called a flow,
//! and the flows take turns at the workers.

use crate::controller::change_hashes::digest;
use crate::fair_queue::{CauseKind, FlowKey};

#[derive(Clone, Copy)]
pub enum Cause<'a> {
    Edit,
    Creation,
    Deletion,
    /// The Secret or ConfigMap with this name has changed, and the object reads it.
    Value(&'a str),
    /// The work is done on behalf of the Set with this name.
    Set(&'a str),
    /// The work is periodic upkeep, which no user is waiting for.
    Resync,
}

impl Cause<'_> {
    /// Returns the flow, or waiting line of the fair queue, for work that has this cause and is in `namespace`.
    ///
    /// Flows are grouped by the kind of cause first, and by namespace second. So when a Secret is rotated in 1,000
    /// namespaces, all that work together gets one share of the workers beside a user's edit, and not 1,000 shares.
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
