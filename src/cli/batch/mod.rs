//! What `plan`, `apply` and `delete` share.

mod converge;
mod field_diff;
pub mod input_hook;
pub mod load;
pub mod plan_or_apply;
mod prune;
pub mod remove;
pub mod report;
mod set_projects;
mod stale_children;
pub mod workers;
