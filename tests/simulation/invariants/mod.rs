//! These modules check the operator's guarantees from outside, by looking at the servers and the log.

pub mod api_writes;
pub mod deliveries;
pub mod hook_writes;
pub mod outages;
mod steady_sets;
pub mod steady_state;
