//! The reconciler of ProjectWebhookSets.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `listing` | What is known of the matching projects |
//! | `template` | What a child should be |
//! | `children` | Which child to create, change or delete |
//! | `report` | The counts and the conditions |
//!
//! `list` makes the calls to GitLab, and `reconcile` those to the API server.

mod children;
mod list;
mod listing;
mod reconcile;
mod report;
mod template;

pub use self::reconcile::Reconciler;
