//! Connections: opening one for whoever uses it, and reporting on it.

mod access;
mod course;
mod reconcile;
mod state;

pub use self::access::Access;
pub use self::course::{Course, course, foreign_id};
pub use self::reconcile::Reconciler;
