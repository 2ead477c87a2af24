//! The reconciler of ProjectWebhooks, GroupWebhooks and SystemWebhooks. Start with `reconcile.rs`.
//!
//! A *webhook* is the Kubernetes object, and its *hook* is what GitLab stores. A *placement* is one project, group or
//! instance, on one GitLab, where the object has or may have a hook.
//!
//! These files call GitLab or the API server:
//!
//! | File | What it does |
//! |---|---|
//! | `reconcile` | Runs one reconcile from start to end |
//! | `current_reconcile` | Holds the data of the reconcile in progress, and patches the object's placements |
//! | `inputs` | Gathers the spec, its Secrets and its connection, and compares them with the status |
//! | `apply` | Makes the hook in GitLab equal to the spec |
//! | `follow_path` | Follows a project or group that is renamed, or is deleted and made again |
//! | `report_applied` | Prepares the status, publishes Events and starts test deliveries once the hook equals the spec |
//! | `remove_hooks` | Deletes or orphans hooks, after a move or when the object is deleted |
//! | `write_journal` | Records a write to GitLab in the status before it is sent |
//! | `hook_list_cache` | Lets the webhooks of one project share a read of its list of hooks |
//! | `prune_exemption_lookups` | Asks GitLab whether another object could adopt a hook that is to be pruned |
//!
//! These files are pure: they make no calls and read no clock. `prune_exemptions`, `copied_hooks` and `orphan_handover`
//! read the cache.
//!
//! | File | What it decides or holds |
//! |---|---|
//! | `phase` | The phases of a webhook, whether to call GitLab now, and how much to read |
//! | `state` | What is kept in memory from one reconcile to the next |
//! | `remembered_sessions` | The sessions that can remove a hook after its connection is gone |
//! | `unconfirmed_writes` | Which writes to GitLab got no answer and can still take effect |
//! | `placements` | Where the object may have a hook |
//! | `path_check` | How a sync confirms the path of its project or group |
//! | `look_up_guard` | Whether a namespace that grants limit may ask GitLab about a project or group |
//! | `instance_change` | Whether the webhook may use the GitLab that its connection points at now |
//! | `prune_exemption_candidates` | Which objects might adopt a hook, by the cache's indexes |
//! | `prune_exemptions` | Which hooks pruning must spare for other objects |
//! | `copied_hooks` | Which hooks a project template has copied from another project |
//! | `moving` | When an earlier placement can be forgotten after a move |
//! | `deletion` | When the finalizer of a deleted object may be removed |
//! | `orphan_handover` | Which object takes over a hook that is orphaned |
//! | `status` | The conditions, and the text of Events |

mod apply;
mod copied_hooks;
mod current_reconcile;
mod deletion;
mod follow_path;
mod hook_list_cache;
mod inputs;
mod instance_change;
mod look_up_guard;
mod moving;
mod orphan_handover;
mod path_check;
mod phase;
mod placements;
mod prune_exemption_candidates;
mod prune_exemption_lookups;
mod prune_exemptions;
mod reconcile;
mod remembered_sessions;
mod remove_hooks;
mod report_applied;
mod state;
mod status;
mod unconfirmed_writes;
mod write_journal;

pub use self::reconcile::Reconciler;
