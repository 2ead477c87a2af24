//! Makes one hook in GitLab equal to its spec. This is the core of a reconcile, and it uses no Kubernetes client, so
//! the operator and the command line share it.
//!
//! ```text
//! spec + Secrets --> DesiredHook --+
//!                                  +--> planner (no I/O) --> Plan --> execute --> GitLab
//! GitLab ----------> observe ------+
//! ```
//!
//! A caller builds a [`DesiredHook`], passes it to [`prepare`] for a plan, and calls [`PreparedPlan::execute`] unless
//! it only wants a preview. Start reading at [`prepare`].
//!
//! Two terms recur. A *hidden value* is one that GitLab never shows again once it is written: a hook's tokens, and the
//! values of its custom headers and URL variables. The *mark* is the last line of a hook's description, where glhook
//! records who owns the hook, and digests of its hidden values.

mod adoption;
pub mod argocd_flux_objects;
mod deleted_parent;
pub mod delivery_advice;
mod desired;
mod destinations;
mod diff;
mod drain_replaced_hook;
mod error;
mod evict_retired_hook;
mod execute;
mod field;
mod fingerprint_key;
mod hidden_field;
mod imported_from_annotation;
mod journal;
mod kind_to_target;
mod observe;
mod ownership_mark;
mod path_globs;
pub mod payload_template;
mod plan;
mod planner;
mod preflight;
pub mod redact_delivery_url;
mod remove;
pub mod repository_url;
pub mod resend;
#[cfg(test)]
mod tests;
pub mod unsubstituted_variables;
mod update_in_place;
pub mod url_matching;
pub mod url_syntax;
mod version_check;
mod warnings;

pub use adoption::{has_destination, unverified_variables_error};
pub use deleted_parent::require_not_being_deleted;
pub use desired::{DesiredHook, with_prefix};
pub use destinations::{Destinations, Origin};
pub use diff::{Change, Operation};
pub use drain_replaced_hook::{Drain, next_whole_second, retire};
pub use error::{
    Reason, SyncError, SyncErrorKind, UNLICENSED_WARNING, advice_for_no_sample, template_not_object_error,
};
pub use execute::Applied;
pub use field::Field;
pub use fingerprint_key::FingerprintKey;
pub use imported_from_annotation::{HookRef, ImportSource, manifest_name};
pub use journal::{Journal, JournaledWrite, NoJournal};
pub use kind_to_target::{kind_for_target, target_for_kind};
pub use observe::{PreparedPlan, ReadMode, list_hooks, plan_if_unchanged, prepare};
pub use ownership_mark::{Identity, OwnerId, Ownership, has_secret_template, is_retired};
pub use path_globs::Globs;
pub use plan::{Action, HiddenValuePolicy, Plan, PlanContext, Surplus};
pub use remove::{Removed, hook_to_orphan, remove_hooks, retire_hooks};
pub use version_check::{require_feature, require_supported};
