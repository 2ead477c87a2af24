//! Connections: opening one for whoever uses it, telling when it is down, and reporting on it.

mod reconcile;
mod report_state;
mod status;

pub use self::reconcile::Reconciler;
