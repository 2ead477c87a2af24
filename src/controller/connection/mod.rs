//! Connections: opening one for whoever uses it, telling when it is down, and reporting on it.

mod access;
mod course;
mod outages;
mod reconcile;
mod state;

pub use self::access::SessionManager;
pub use self::course::{InstanceChange, foreign_id, instance_change};
pub use self::outages::{OutageDetector, SessionError, require_reachable};
pub use self::reconcile::Reconciler;
