//! The reconciler of ProjectWebhooks, GroupWebhooks and SystemWebhooks.
//!
//! | Decides, and is pure | |
//! |---|---|
//! | `phase` | The states, and whether and how closely to look at GitLab now |
//! | `lost_writes` | What writes with no answer may still do |
//! | `places` | Where a hook may be |
//! | `destination` | Whether it may go to the GitLab that its connection leads to now |
//! | `claims` | Which hooks pruning must spare |
//! | `moving` | When the place before a move is done with |
//! | `deletion` | When a deleted object may go |
//! | `heirs` | Which object gets a hook that is orphaned |
//! | `report` | The status and the Events |
//!
//! `calls` asks them, and does as they say. `shared_lists` saves it reads.

mod calls;
mod claims;
mod deletion;
mod destination;
mod heirs;
mod life;
mod lost_writes;
mod memory;
mod moving;
mod places;
mod report;
mod shared_lists;

pub use self::calls::Reconciler;
