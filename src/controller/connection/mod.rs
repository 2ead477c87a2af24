//! Connections: opening one for whoever uses it, telling when it is down, and reporting on it.

mod access;
mod course;
mod outages;
mod reconcile;
mod state;

pub use self::access::Access;
pub use self::course::{Course, course, foreign_id};
pub use self::outages::{Outages, Trouble, require_reachable};
pub use self::reconcile::Reconciler;
