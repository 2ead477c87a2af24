//! The reconciler of ProjectWebhookSets.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `listing` | What is known of the matching projects |
//! | `resolution` | The same for `deployedBy`, from the answers in `lookups` |
//! | `template` | What a child should be |
//! | `children` | The states, and which child to create, change or delete |
//! | `retries` | When a write to a child may be tried again |
//! | `report` | The counts and the conditions |
//!
//! `list` calls GitLab, through `project_lister` or `deployed`. `reconcile` and `write` call the API server.

mod backlog;
mod children;
mod deployed;
mod list;
mod listing;
mod look_ups;
mod question;
mod reconcile;
mod report;
mod resolution;
mod selector;
mod template;
mod walk;
mod write;

pub use self::list::Discovery;
pub use self::reconcile::Reconciler;
pub use self::selector::keys_in;
pub use self::write::ChildWriter;
