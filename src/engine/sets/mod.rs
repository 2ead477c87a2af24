//! Holds the rules of a ProjectWebhookSet that the operator and the command line share: which projects a Set selects,
//! and which child ProjectWebhook each of them gets.

mod child_spec;
mod project_matcher;
mod project_scope;

pub use self::child_spec::{child_name, child_spec, for_any_project, parse_child_name};
pub use self::project_matcher::Matcher;
pub use self::project_scope::ResolvedScope;
