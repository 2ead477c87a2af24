//! What a listing is of.

use std::sync::Arc;

use crate::api::Placement;
use crate::controller::connection::Course;
use crate::controller::known::{Permit, Session};

/// A listing that answered another question is never used.
pub struct Question {
    pub digest: u64,
    pub session: Arc<Session>,
    pub permit: Permit,
    pub place: Placement,
    pub course: Course,
}
