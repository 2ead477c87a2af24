//! Holds the rules of a ProjectWebhookSet that the operator and the command line share: which projects a Set selects,
//! and which child ProjectWebhook each of them gets.

mod child_spec;
mod project_matcher;
mod project_scope;

pub use self::child_spec::{child_name, child_spec, parse_child_name, url_for_any_project};
pub use self::project_matcher::ProjectMatcher;
pub use self::project_scope::ResolvedScope;
