//! Finding the deliveries whose latest attempt failed.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::gitlab::{Error, Hooks, LogEntry};

/// At 20 entries a page. Attempts are newer than what they repeat, so stopping early can miss a failure but no success.
const MAX_PAGES: usize = 100;

#[derive(Debug, PartialEq)]
pub struct Undelivered {
    pub key: String,
    /// The log entry of the first attempt, which has the payload as it first was.
    pub entry: u64,
    pub resends: usize,
}

pub struct Backlog {
    /// Oldest first.
    pub deliveries: Vec<Undelivered>,
    /// The newest entry of the log, if that is a success.
    pub recovered_at: Option<u64>,
    /// The log was too long to read as far back as asked.
    pub truncated: bool,
}

/// The deliveries first tried within `max_age` that have never succeeded. Costs one request when nothing failed.
pub async fn backlog(hooks: &mut Hooks, id: u64, max_age: Duration, now: Timestamp) -> Result<Backlog, Error> {
    let since = |age: Duration| now.checked_sub(age).unwrap_or(Timestamp::MIN);
    let (failures, _) = hooks.log_page::<LogEntry>(id, Some("client_failure,server_failure"), 1).await?;
    let mut more = failures.first().is_some_and(|latest| latest.created_at >= Some(since(max_age)));
    // Twice as far back, so that the resend of an older delivery is not taken for a new one.
    let (horizon, mut log) = (since(max_age.saturating_mul(2)), Vec::new());
    for page in 1..=MAX_PAGES {
        if !more {
            break;
        }
        let (entries, has_next) = hooks.log_page::<LogEntry>(id, None, page).await?;
        more = has_next && entries.last().is_some_and(|oldest| oldest.created_at >= Some(horizon));
        log.extend(entries);
    }
    Ok(Backlog {
        recovered_at: log.first().filter(|latest| latest.succeeded()).map(|latest| latest.id),
        truncated: more && log.last().is_some_and(|oldest| oldest.created_at >= Some(since(max_age))),
        deliveries: undelivered(&log, since(max_age)),
    })
}

fn undelivered(log: &[LogEntry], since: Timestamp) -> Vec<Undelivered> {
    // By entry ID, since pages shift and repeat entries as new ones arrive.
    let mut attempts = BTreeMap::<&str, BTreeMap<u64, &LogEntry>>::new();
    for (key, entry) in log.iter().filter_map(|entry| Some((entry.idempotency_key()?, entry))) {
        attempts.entry(key).or_default().insert(entry.id, entry);
    }
    let pending = |(key, attempts): (&str, BTreeMap<u64, &LogEntry>)| {
        let first = attempts.values().next()?;
        let wanted =
            first.created_at >= Some(since) && first.has_payload() && !attempts.values().any(|one| one.succeeded());
        wanted.then(|| Undelivered { key: key.into(), entry: first.id, resends: attempts.len() - 1 })
    };
    let mut deliveries: Vec<_> = attempts.into_iter().filter_map(pending).collect();
    deliveries.sort_by_key(|delivery| delivery.entry);
    deliveries
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_recent_deliveries_that_never_succeeded_are_pending() {
        let log = [
            (9, "huge", "500"),
            (8, "old", "500"),
            (7, "twice", "internal error"),
            (7, "twice", "internal error"),
            (6, "healed", "200"),
            (5, "once", "401"),
            (4, "redirected", "302"),
            (3, "healed", "500"),
            (2, "twice", "503"),
            (1, "old", "500"),
        ]
        .map(|(id, key, status)| {
            let entry = json!({
                "id": id,
                "created_at": Timestamp::from_second(id).unwrap(),
                "response_status": status,
                "request_headers": {"Idempotency-Key": key},
                "request_data": if key == "huge" { json!({"oversize": true}) } else { json!({"ref": "main"}) },
            });
            serde_json::from_value(entry).unwrap()
        });
        let pending = |key: &str, entry, resends| Undelivered { key: key.into(), entry, resends };
        assert_eq!(
            undelivered(&log, Timestamp::from_second(2).unwrap()),
            [pending("twice", 2, 1), pending("once", 5, 0)]
        );
    }
}
