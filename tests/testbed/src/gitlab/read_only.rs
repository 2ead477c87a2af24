//! The middleware that stops writes to a read-only instance, before authentication.

use super::{Reply, Request, State, message};

/// Why an instance takes no writes. A write without a JSON content type gets 301 to the front page in either case.
#[derive(Clone, Debug, PartialEq)]
pub enum ReadOnly {
    /// The database is a replica, as on a Geo secondary. A JSON write gets 403.
    Replica,
    /// Maintenance mode is on, with this text from the administrator. A JSON write gets 503.
    Maintenance(String),
}

pub(super) fn pass(state: &State, request: &Request) -> Result<(), Reply> {
    let Some(read_only) = &state.settings.read_only else { return Ok(()) };
    let may_end_maintenance = *read_only != ReadOnly::Replica && request.path().ends_with("/application/settings");
    if !request.is_write() || may_end_maintenance {
        return Ok(());
    }
    let media_type = request.header("Content-Type").and_then(|value| value.split(';').next());
    if media_type.map(str::trim) != Some("application/json") {
        let front_page = format!("{}{}/", state.base_url, state.settings.relative_root);
        return Err(Reply::text(301, "").header("Location", front_page));
    }
    Err(match read_only {
        ReadOnly::Replica => message(403, "You cannot perform write operations on a read-only instance"),
        ReadOnly::Maintenance(text) => message(503, format!("GitLab Maintenance: {text}")).header("Retry-After", 900),
    })
}
