//! The reconciler of ProjectWebhooks, GroupWebhooks and SystemWebhooks.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `phase` | The states, and whether and how closely to look at GitLab now |
//! | `unconfirmed_writes` | What writes with no answer may still do |
//! | `placements` | Where a hook may be |
//! | `instance_change` | Whether it may go to the GitLab that its connection leads to now |
//! | `claims` | Which hooks pruning must spare |
//! | `moving` | When the place before a move is done with |
//! | `deletion` | When a deleted object may go |
//! | `handover` | Which object gets a hook that is orphaned |
//! | `status` | The status and the Events |
//!
//! `calls` asks them, and does as they say. `list_cache` saves it reads.

mod apply;
mod cached_inputs;
mod claim_lookups;
mod claims;
mod deletion;
mod handover;
mod instance_change;
mod journal;
mod list_cache;
mod moving;
mod phase;
mod placements;
mod reconcile;
mod reconciliation;
mod remove;
mod state;
mod status;
mod unconfirmed_writes;

pub use self::reconciliation::Reconciler;
