//! The reconciler of ProjectWebhookSets. A Set owns one ProjectWebhook, called a child, for each GitLab project that it
//! matches, much as a DaemonSet owns one Pod for each node.
//!
//! Two tasks share the work. `discovery` asks GitLab which projects match, through `search_turn` and
//! [`crate::discovery`]. `reconcile` makes no call to GitLab, and writes the children through `child_writer`. The
//! files in this table make the decisions, and do no I/O.
//!
//! | File | Decides |
//! |---|---|
//! | `matched_projects` | What the projects that were found in GitLab mean for the Set and for each child |
//! | `connection_change` | Whether projects count that were found through a connection which the spec does not name |
//! | `child_template` | What a child should look like |
//! | `child_planner` | Which child to create, patch or delete while the Set is active, suspended or being deleted |
//! | `departures` | How and when a child goes, above all after a move to another GitLab |
//! | `removal_limit` | Which removals `maxRemovals` allows. `safeguards` stores that, before any child is written |
//! | `canaries` | Which children get an edit first, and when the rest follow. `safeguards` stores that too |
//! | `child_retries` | When a write to a child may be tried again |
//! | `status` | The counts and the conditions in the Set's status |

mod canaries;
mod child_planner;
mod child_retries;
mod child_template;
mod child_writer;
mod connection_change;
mod departures;
mod discovery;
mod list_readers;
mod matched_projects;
mod project_query;
mod reconcile;
mod removal_limit;
mod rotated_values;
mod safeguards;
mod search_turn;
mod shard_label_keys;
mod status;
mod template_destination;

pub use self::discovery::Discovery;
pub use self::reconcile::Reconciler;
