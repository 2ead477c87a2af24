//! Which projects a Set matches, and the child that each one gets.

mod child_spec;
mod project_matcher;
mod project_scope;

pub use self::child_spec::{child_name, child_spec, for_any_project, parse_child_name};
pub use self::project_matcher::Matcher;
pub use self::project_scope::ResolvedScope;
