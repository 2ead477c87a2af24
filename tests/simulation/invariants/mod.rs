//! These modules check the operator's guarantees from outside, by looking at the servers and the log.

pub mod api_writes;
pub mod deliveries;
pub mod hook_writes;
mod named_projects;
pub mod outages;
pub mod requests;
pub mod safeguards;
mod set_hooks;
mod steady_sets;
pub mod steady_state;
