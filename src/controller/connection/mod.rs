//! Connections: opening one for whoever uses it, telling when it is down, and reporting on it.

mod health;
mod instance_change;
mod outages;
mod reconcile;
mod session_manager;

pub use self::instance_change::{InstanceChange, foreign_id, instance_change};
pub use self::outages::{OutageDetector, SessionError, require_reachable};
pub use self::reconcile::Reconciler;
pub use self::session_manager::SessionManager;
