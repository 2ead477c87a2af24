//! Making one hook what a spec says, with no knowledge of a Kubernetes client.
//!
//! ```text
//! spec + secrets --> Desired --+
//!                              +--> plan (pure) --> Plan --> execute
//! GitLab ---------> observe ---+
//! ```
//!
//! The operator and the command line both call [`prepare`], then `execute` on what it gives.

mod adoption;
mod desired;
pub mod destination;
mod diff;
mod execute;
mod foresight;
pub mod gitops;
mod globs;
mod kinds;
mod mark;
mod observe;
mod origin;
mod plan;
mod problem;
pub mod repository;
pub mod resend;
mod root;
pub mod sets;
mod slot;
pub mod template;
#[cfg(test)]
mod tests;

pub use adoption::{delivers_elsewhere, has_destination};
pub use desired::DesiredHook;
pub use diff::{Change, Operation};
pub use execute::{Applied, Journal, JournaledWrite, NoJournal, remove_hooks};
pub use globs::Globs;
pub use kinds::{kind_on, target};
pub use mark::{FingerprintKey, Identity, OwnerId, Ownership, has_secret_template};
pub use observe::{PreparedPlan, ReadMode, confirm, list, prepare, require_release, require_supported};
pub use origin::{HookRef, ImportSource, name_for};
pub use plan::{Action, HiddenValuePolicy, Plan, PlanContext, Surplus};
pub use problem::{Reason, SyncError, UNLICENSED, cure_for_no_sample, template_is_no_object};
pub use root::ResolvedScope;
