//! Connections: opening one for whoever uses it, telling when it is down, and reporting on it.

mod health;
mod reconcile;

pub use self::reconcile::Reconciler;
