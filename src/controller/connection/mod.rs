//! Connections: opening one for whoever uses it, and reporting on it.

mod access;
mod reconcile;
mod state;

pub use self::access::Access;
pub use self::reconcile::Reconciler;
