//! The guarantees, judged from outside the operator.

pub mod api_writes;
pub mod hook_writes;
pub mod outages;
pub mod steady_state;
