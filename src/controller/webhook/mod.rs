//! The reconciler of ProjectWebhooks, GroupWebhooks and SystemWebhooks.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `phase` | The states, and whether and how closely to look at GitLab now |
//! | `unconfirmed_writes` | What writes with no answer may still do |
//! | `placements` | Where a hook may be |
//! | `instance_change` | Whether it may go to the GitLab that its connection leads to now |
//! | `prune_claims` | Which hooks pruning must spare |
//! | `moving` | When the place before a move is done with |
//! | `deletion` | When a deleted object may go |
//! | `handover` | Which object gets a hook that is orphaned |
//! | `status` | The status and the Events |
//!
//! `calls` asks them, and does as they say. `hook_list_cache` saves it reads.

mod after_apply;
mod apply;
mod current_reconcile;
mod deletion;
mod handover;
mod hook_list_cache;
mod inputs;
mod instance_change;
mod moving;
mod phase;
mod placements;
mod prune_claim_lookups;
mod prune_claims;
mod reconcile;
mod remove_hooks;
mod state;
mod status;
mod unconfirmed_writes;
mod write_journal;

pub use self::reconcile::Reconciler;
