//! What is known of a connection, and the status that follows from it.

use super::report_state::ReportState;
use crate::api::ConnectionStatus;
use crate::controller::cache::Connection;
use crate::controller::conditions::{self, NewCondition, READY, Status};
use crate::engine::{Reason, SyncError, require_supported};
use crate::gitlab::Version;

/// What GitLab says of itself and of the token.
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

#[derive(Clone, Debug)]
pub enum ConnectionHealth {
    Connected(InstanceInfo),
    /// GitLab answered, and is too old.
    Unsupported(InstanceInfo, SyncError),
    Failing(SyncError),
}

impl ConnectionHealth {
    pub fn of(version: Result<Option<Version>, SyncError>, info: InstanceInfo) -> Self {
        let (supported, info) = match version {
            Ok(version) => (
                require_supported(version.as_ref()),
                InstanceInfo { version: version.map(|version| version.text), ..info },
            ),
            Err(error) => return Self::Failing(error),
        };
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

    /// What GitLab said before stays when it cannot be asked: the expiry explains a 401.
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

/// Every shard watches every connection, and they can differ in `--secret-selector` and `--allow-gitlab-url`.
#[derive(Clone, Copy)]
pub struct ShardInfo<'a> {
    /// `--selector`
    pub shard: Option<&'a str>,
    pub has_secret_selector: bool,
    pub report_state: ReportState,
}

/// The status to write, unless another shard's should stand. A shard that can use the connection speaks before one that
/// cannot, and answers another only with news, so that two that disagree do not take turns without end.
pub fn status_to_write(
    health: &ConnectionHealth,
    connection: &Connection,
    shard_info: ShardInfo,
) -> Option<(ConnectionStatus, Vec<NewCondition>)> {
    let (stored, (status, new_conditions)) = (&*connection.status, health.status(connection));
    let is_anothers =
        connection.is_reported() && stored.reported_by.is_some() && stored.reported_by.as_deref() != shard_info.shard;
    if shard_info.shard.is_some() && is_anothers {
        let is_shut_out = match health.error().map(|error| error.reason) {
            Some(Reason::SecretNotFound) => shard_info.has_secret_selector,
            reason => reason == Some(Reason::NotPermitted),
        };
        let is_other_shut_out =
            [Reason::SecretNotFound, Reason::NotPermitted].into_iter().any(|reason| stored.is_failing_with(reason));
        let agrees =
            status == *stored && stored.condition(READY).is_some_and(|ready| ready.reason == new_conditions[0].reason);
        if is_shut_out || agrees || shard_info.report_state == ReportState::Reported && !is_other_shut_out {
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

    #[test]
    fn shards_do_not_overwrite_each_other() {
        let connected = &ConnectionHealth::Connected(InstanceInfo {
            version: Some("19".into()),
            user: None,
            token_expires_at: None,
        });
        let [blind, revoked] =
            &[Reason::SecretNotFound, Reason::Unauthorized].map(|reason| ConnectionHealth::Failing(reason.because("")));
        for (case, health, shard, report_state, stored_reason, writes) in [
            ("it cannot see the Secret", blind, Some("b"), Unreported, "Connected", false),
            ("nor can the other", blind, Some("b"), Unreported, "SecretNotFound", false),
            ("the one that reported has lost sight of it", blind, Some("a"), Unreported, "Connected", true),
            ("there are no shards any more", blind, None, Unreported, "Connected", true),
            ("it can see what the other cannot", connected, Some("b"), Reported, "SecretNotFound", true),
            ("they agree", connected, Some("b"), Unreported, "Connected", false),
            ("it has just been refused", revoked, Some("b"), Unreported, "Connected", true),
            ("the other has, since", connected, Some("b"), Reported, "Unauthorized", false),
        ] {
            let ready = json!({"type": "Ready", "status": "", "reason": stored_reason, "message": "", "lastTransitionTime": "2027-01-01T00:00:00Z"});
            let status = json!({"observedGeneration": 1, "conditions": [ready], "version": "19", "reportedBy": "a"});
            let connection = from_json(json!({"metadata": {"generation": 1}, "status": status}));
            assert_eq!(
                status_to_write(health, &connection, ShardInfo { shard, has_secret_selector: true, report_state })
                    .is_some(),
                writes,
                "{case}"
            );
        }
    }
}
