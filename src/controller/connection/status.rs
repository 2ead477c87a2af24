//! Computes a connection's status from its health, and decides who gets to write that status when the operator runs as
//! several shards. It does no I/O.

use super::shard_report_state::ReportState;
use crate::api::ConnectionStatus;
use crate::controller::cache::Connection;
use crate::controller::conditions::{self, NewCondition, READY, Status};
use crate::engine::{Reason, SyncError, require_supported};
use crate::gitlab::Version;

/// An `InstanceInfo` holds what GitLab has reported about its own version and about the connection's token.
#[derive(Clone, Debug)]
pub struct InstanceInfo {
    pub version: Option<String>,
    pub user: Option<String>,
    pub token_expires_at: Option<String>,
}

impl From<&ConnectionStatus> for InstanceInfo {
    fn from(status: &ConnectionStatus) -> Self {
        let ConnectionStatus { version, user, token_expires_at, .. } = status.clone();
        Self { version, user, token_expires_at }
    }
}

/// A `ConnectionHealth` is the result of the latest check or probe of a connection.
#[derive(Clone, Debug)]
pub enum ConnectionHealth {
    Connected(InstanceInfo),
    /// GitLab answered, but its version is older than glhook supports.
    Unsupported(InstanceInfo, SyncError),
    Failing(SyncError),
}

impl ConnectionHealth {
    /// Returns the health that follows from asking GitLab for its version. `Ok(None)` means that GitLab works but does
    /// not tell this token its version.
    pub fn of(version: Result<Option<Version>, SyncError>, info: InstanceInfo) -> Self {
        let version = match version {
            Ok(version) => version,
            Err(error) => return Self::Failing(error),
        };
        let supported = require_supported(version.as_ref());
        let info = InstanceInfo { version: version.map(|version| version.text), ..info };
        match supported {
            Ok(()) => Self::Connected(info),
            Err(error) => Self::Unsupported(info, error),
        }
    }

    pub fn error(&self) -> Option<&SyncError> {
        match self {
            Self::Connected(_) => None,
            Self::Unsupported(_, error) | Self::Failing(error) => Some(error),
        }
    }

    /// Returns the connection's status and conditions for this result of checking it. While the connection is failing,
    /// the status keeps the version, user and token expiry that GitLab last reported, because an expiry in the past
    /// explains a 401.
    fn status(&self, connection: &Connection) -> (ConnectionStatus, Vec<NewCondition>) {
        let insecure_skip_verify = connection.spec.as_ref().is_ok_and(|spec| spec.connection.insecure_skip_verify);
        let mut status = ConnectionStatus { insecure_skip_verify, ..ConnectionStatus::clone(&connection.status) };
        if let Self::Connected(info) | Self::Unsupported(info, _) = self {
            let InstanceInfo { version, user, token_expires_at } = info.clone();
            status = ConnectionStatus { version, user, token_expires_at, ..status };
        }
        let caveat =
            if insecure_skip_verify { "; its certificate is not verified, since insecureSkipVerify is on" } else { "" };
        (status, conditions::readiness(self.error(), "Connected", format!("GitLab accepts the token{caveat}")))
    }
}

/// A `ShardInfo` describes the operator that is about to write a connection's status, which may be one of several
/// shards. The shards divide the webhooks among them, but every shard reconciles every connection, and shards can
/// disagree about one, since they can differ in `--secret-selector` and `--allow-gitlab-url`.
#[derive(Clone, Copy)]
pub struct ShardInfo<'a> {
    /// This is the operator's `--selector`, which picks its shard of the objects and serves as that shard's name. An
    /// operator that is not sharded has none.
    pub shard: Option<&'a str>,
    pub has_secret_selector: bool,
    pub report_state: ReportState,
}

/// Returns the status to write to a connection, or `None` if another operator shard has written one that should stay.
///
/// A shard that can use the connection takes precedence over one whose `--secret-selector` or `--allow-gitlab-url`
/// shuts it out. Otherwise a shard overwrites another's status only with a result that it has not reported yet, so that
/// two shards which disagree do not overwrite each other for ever.
pub fn status_to_write(
    health: &ConnectionHealth,
    connection: &Connection,
    shard_info: ShardInfo,
) -> Option<(ConnectionStatus, Vec<NewCondition>)> {
    let stored = &*connection.status;
    let (status, new_conditions) = health.status(connection);
    let is_from_other_shard = connection.has_current_status()
        && stored.reported_by.is_some()
        && stored.reported_by.as_deref() != shard_info.shard;
    if shard_info.shard.is_some() && is_from_other_shard {
        let is_shut_out = match health.error().map(|error| error.reason) {
            Some(Reason::SecretNotFound) => shard_info.has_secret_selector,
            Some(Reason::NotPermitted) => true,
            _ => false,
        };
        let is_other_shut_out =
            matches!(stored.not_ready_reason(), Some(Reason::SecretNotFound | Reason::NotPermitted));
        let agrees =
            status == *stored && stored.condition(READY).is_some_and(|ready| ready.reason == new_conditions[0].reason);
        let has_cause_to_overwrite = shard_info.report_state == ReportState::Unreported || is_other_shut_out;
        if is_shut_out || agrees || !has_cause_to_overwrite {
            return None;
        }
    }
    Some((ConnectionStatus { reported_by: shard_info.shard.map(Into::into), ..status }, new_conditions))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::ReportState::*;
    use super::*;
    use crate::controller::cache::from_json;

    #[derive(Debug, PartialEq)]
    enum Decision {
        Writes,
        Leaves,
    }

    /// Returns a connection whose `Ready` condition the operator shard `a` has written with `reason`.
    fn reported_by_shard_a(reason: &str) -> Connection {
        let time = "2027-01-01T00:00:00Z";
        let ready = json!({"type": "Ready", "status": "", "reason": reason, "message": "", "lastTransitionTime": time});
        let status = json!({"observedGeneration": 1, "conditions": [ready], "version": "19", "reportedBy": "a"});
        from_json(json!({"metadata": {"generation": 1}, "status": status}))
    }

    #[test]
    fn shards_do_not_overwrite_each_other() {
        use Decision::*;
        let info = InstanceInfo { version: Some("19".into()), user: None, token_expires_at: None };
        let connected = &ConnectionHealth::Connected(info);
        let no_secret = &ConnectionHealth::Failing(Reason::SecretNotFound.because(""));
        let revoked = &ConnectionHealth::Failing(Reason::Unauthorized.because(""));
        for (case, health, shard, report_state, stored_reason, expected) in [
            ("b cannot see the Secret", no_secret, Some("b"), Unreported, "Connected", Leaves),
            ("neither can see the Secret", no_secret, Some("b"), Unreported, "SecretNotFound", Leaves),
            ("a can no longer see the Secret", no_secret, Some("a"), Unreported, "Connected", Writes),
            ("there are no shards any more", no_secret, None, Unreported, "Connected", Writes),
            ("only b can see the Secret", connected, Some("b"), Reported, "SecretNotFound", Writes),
            ("they agree", connected, Some("b"), Unreported, "Connected", Leaves),
            ("GitLab has just refused b", revoked, Some("b"), Unreported, "Connected", Writes),
            ("GitLab has refused a since b's check", connected, Some("b"), Reported, "Unauthorized", Leaves),
        ] {
            let shard_info = ShardInfo { shard, has_secret_selector: true, report_state };
            let decision = match status_to_write(health, &reported_by_shard_a(stored_reason), shard_info) {
                Some(_) => Writes,
                None => Leaves,
            };
            assert_eq!(decision, expected, "{case}");
        }
    }
}
