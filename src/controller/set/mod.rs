//! The reconciler of ProjectWebhookSets.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `matched_projects` | What is known of the matching projects |
//! | `resolution` | The same for `deployedBy`, from the answers in `lookups` |
//! | `template` | What a child should be |
//! | `children` | The states, and which child to create, change or delete |
//! | `retries` | When a write to a child may be tried again |
//! | `status` | The counts and the conditions |
//!
//! `discovery` calls GitLab, through `project_lister` or `list_deployed`. `reconcile` and `write` call the API server.

mod children;
mod discovery;
mod label_selector;
mod list_deployed;
mod list_projects;
mod lookup_cache;
mod matched_projects;
mod project_query;
mod reconcile;
mod resolution;
mod retries;
mod status;
mod template;
mod write;

pub use self::discovery::Discovery;
pub use self::reconcile::Reconciler;
