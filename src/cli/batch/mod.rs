//! Works through all the hooks of a set of manifests in one run, for `plan`, `apply` and `delete`.
//!
//! The module is the command line's counterpart of the controller, with files in place of a cluster. Start at
//! `plan_or_apply`: it loads the manifests (`load`), syncs each hook with GitLab (`converge`), removes the hooks that
//! the manifests no longer have (`prune`), waits for replaced hooks to drain (`retired_hooks`), and prints the result
//! (`report`).

mod adopters;
mod converge;
pub mod delete_or_orphan;
mod equal_changes;
mod field_diff;
pub mod input_hook;
pub mod load;
pub mod plan_or_apply;
mod prune;
mod prune_notes;
mod removal_limit;
pub mod report;
mod retired_hooks;
mod set_projects;
mod stale_children;
pub mod workers;
