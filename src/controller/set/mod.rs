//! The reconciler of ProjectWebhookSets.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `listing` | What is known of the matching projects |
//! | `template` | What a child should be |
//! | `children` | The states, and which child to create, change or delete |
//! | `backlog` | When a write to a child may be tried again |
//! | `report` | The counts and the conditions |
//!
//! `list` makes the calls to GitLab, and `reconcile` and `write` those to the API server.

mod backlog;
mod children;
mod group;
mod list;
mod listing;
mod question;
mod reconcile;
mod report;
mod selector;
mod template;
mod write;

pub use self::list::Lister;
pub use self::reconcile::Reconciler;
pub use self::selector::keys_in;
pub use self::write::Writer;
