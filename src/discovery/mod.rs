//! Finds out which projects a ProjectWebhookSet has, and which of its children may go. The operator and the command
//! line both use this module, so they agree.
//!
//! A child goes only on evidence: its project has been seen and no longer matches, or nothing deploys from it any more.
//! That a list lacks a project is no evidence, because pages shift, and GitLab answers alike for a project that is
//! deleted and one that is hidden from the token.
//!
//! A caller describes the Set in a [`Query`], and calls [`Search::advance`] until it no longer returns a [`Pause`].
//! [`Search::outcome`] then says what was found. A search never sleeps, so how to wait is up to the caller.
//!
//! | File | Job |
//! |---|---|
//! | `membership` | Decides whether a project has left the Set. It does no I/O |
//! | `matcher`, `scope` | Apply a Set's filters, and its group or user, to one project |
//! | `child_spec` | Fills in a Set's template for one project |
//! | `listed`, `list_reader`, `resolve_scope` | Search a group, a user's namespace or all of GitLab |
//! | `deployed` | Searches the repositories that Argo CD or Flux deploys from |
//! | `lookups`, `group_marks` | Look up projects and groups, several at a time, and keep the answers across a pause |
//! | `memory` | Bounds what all searches hold together |
//! | `shared_pages` | Lets Sets over the same projects read each page of GitLab's list once |

mod child_spec;
mod deployed;
mod group_marks;
mod list_reader;
mod listed;
mod lookups;
mod matcher;
mod membership;
mod memory;
mod outcome;
mod pause;
mod query;
mod resolve_scope;
mod scope;
mod search;
mod shared_pages;

pub use self::child_spec::{child_name, child_spec, parse_child_name, url_for_any_project};
pub use self::matcher::ProjectMatcher;
pub use self::membership::Membership;
pub use self::memory::SearchMemory;
pub use self::outcome::Outcome;
pub use self::pause::Pause;
pub use self::query::{AnyPath, Child, Children, Permission, Query, Source};
pub use self::scope::ResolvedScope;
pub use self::search::Search;
pub use self::shared_pages::{PageSharing, SharedPages};
