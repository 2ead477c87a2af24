//! The reconciler of ProjectWebhookSets.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `matched_projects` | What is known of the matching projects |
//! | `resolved` | The same for `deployedBy`, from the answers in `lookups` |
//! | `template` | What a child should be |
//! | `children` | The states, and which child to create, change or delete |
//! | `retries` | When a write to a child may be tried again |
//! | `status` | The counts and the conditions |
//!
//! `discovery` calls GitLab, through `project_lister` or `list_deployed`. `reconcile` and `write` call the API server.

mod child_planner;
mod child_retries;
mod child_template;
mod child_writer;
mod deployed_by_membership;
mod discovery;
mod list_deployed_by;
mod list_projects;
mod matched_projects;
mod project_lookup_cache;
mod project_query;
mod reconcile;
mod shard_label_keys;
mod status;

pub use self::discovery::Discovery;
pub use self::reconcile::Reconciler;
