//! The JSON that the API gives for projects, groups and users.
//!
//! Each has all the fields of GitLab's, so that a client meets replies of the real size. A field that no rule of the
//! simulator reads has the value of a new installation.

mod group;
mod project;
mod user;

use serde_json::{Map, Value};

pub(super) use self::group::{group, namespace};
pub(super) use self::project::{Form, project};
pub(super) use self::user::{token, user};
use super::{Project, State};

/// No rule depends on when something was made or marked, and fixed dates keep replies repeatable.
const CREATED_AT: &str = "2026-01-01T09:00:00.000Z";
const DAY_OF_MARKING: &str = "2026-01-02";
const RUNNERS_TOKEN: &str = "simulated-runners-token";

/// Makes fields from lists of names, each list with the value that its fields share.
fn fields(lists: &[(Value, &str)]) -> Map<String, Value> {
    let named = lists.iter().flat_map(|(value, names)| names.split_whitespace().map(move |name| (name, value)));
    named.map(|(name, value)| (name.to_owned(), value.clone())).collect()
}

fn extend(object: &mut Value, more: impl Into<Value>) {
    if let (Value::Object(object), Value::Object(more)) = (object, more.into()) {
        object.extend(more);
    }
}

pub(super) fn web_url(state: &State, path: &str) -> String {
    format!("{}{}/{path}", state.base_url, state.settings.relative_root)
}

pub(super) fn http_url(state: &State, project: &Project) -> String {
    web_url(state, &project.path) + ".git"
}

pub(super) fn ssh_url(state: &State, project: &Project) -> String {
    let host = state.base_url.split([':', '/']).nth(3).unwrap_or_default();
    format!("git@{host}:{}.git", project.path)
}
