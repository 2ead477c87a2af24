//! An API server in memory, for the deterministic simulation. End-to-end tests use the real one.
//!
//! It has resource versions, generations, the status subresource, finalizers, label selectors, owner references with
//! the three kinds of cascade, and namespaces that terminate. It has no schemas, so it neither validates nor defaults
//! a spec, and it does not page.

mod collector;
mod rest;
mod selector;
mod store;

pub use self::rest::{Call, Watch};
pub use self::store::{ApiError, ApiServer, Cascade, Change, Id, Object, is_deleting};
