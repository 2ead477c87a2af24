//! The guarantees, judged from outside the operator.

pub mod api_writes;
pub mod calm;
pub mod drills;
pub mod hook_writes;
