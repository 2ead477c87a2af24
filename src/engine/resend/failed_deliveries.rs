//! What a hook's log says of the deliveries that failed, and of how close resends have brought it to a pause.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use super::payload_mismatch::PayloadMismatch;
use crate::gitlab::{GitLabError, Hooks, LogEntry};

/// At 20 entries a page. Attempts are newer than what they repeat, so stopping early can miss a failure but no success.
const MAX_PAGES: usize = 100;
/// For one entry that somebody has asked for.
const MAX_PAGES_SEARCHED: usize = 500;
/// At the next one in a row, GitLab pauses a hook.
const FAILURES_BEFORE_PAUSE: usize = 3;

/// A [`LogEntry`] without its payload, which can be a megabyte.
struct Attempt {
    key: Option<String>,
    at: Option<Timestamp>,
    succeeded: bool,
    mismatch: Option<PayloadMismatch>,
}

/// By entry ID, since pages shift and repeat entries as new ones arrive.
type Log = BTreeMap<u64, Attempt>;

#[derive(Debug, PartialEq)]
pub struct Undelivered {
    pub key: Option<String>,
    /// The log entry of the first attempt, which has the payload as it first was.
    pub entry: u64,
    /// That of the latest.
    pub latest: u64,
    pub resends: usize,
    pub mismatch: Option<PayloadMismatch>,
}

/// What the failures since the last success were.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureStreak {
    /// So many resends, and nothing else. The receiver works, and only refuses those.
    OfResends(usize),
    /// An ordinary delivery is among them, or none has succeeded.
    OfDeliveries,
}

impl FailureStreak {
    /// Whether one more failed resend would have GitLab pause a hook that works.
    pub fn endangers_the_hook(self) -> bool {
        matches!(self, Self::OfResends(failures) if failures >= FAILURES_BEFORE_PAUSE)
    }

    pub fn after_resend(self, succeeded: bool) -> Self {
        match self {
            _ if succeeded => Self::OfResends(0),
            Self::OfResends(failures) => Self::OfResends(failures + 1),
            Self::OfDeliveries => self,
        }
    }

    fn of(log: &Log) -> Self {
        let firsts = by_key(log).into_values().filter_map(|attempts| Some(attempts.first()?.0));
        let firsts = BTreeSet::from_iter(firsts);
        log.iter().fold(Self::OfDeliveries, |streak, (id, attempt)| {
            match attempt.key.is_none() || firsts.contains(id) {
                true if !attempt.succeeded => Self::OfDeliveries,
                _ => streak.after_resend(attempt.succeeded),
            }
        })
    }
}

pub struct FailedDeliveries {
    /// Oldest first.
    pub deliveries: Vec<Undelivered>,
    pub streak: FailureStreak,
    /// The newest entry of the log, if that is a success.
    pub recovered_at: Option<u64>,
    /// The log was too long to read as far back as asked.
    pub truncated: bool,
}

impl FailedDeliveries {
    fn new(log: &Log, deliveries: Vec<Undelivered>, truncated: bool) -> Self {
        let recovered_at = log.last_key_value().filter(|(_, newest)| newest.succeeded).map(|(id, _)| *id);
        Self { deliveries, streak: FailureStreak::of(log), recovered_at, truncated }
    }
}

/// The deliveries first tried within `max_age` that have never succeeded. Costs one request when nothing failed.
pub async fn failed_deliveries(
    hooks: &mut Hooks,
    id: u64,
    template: &str,
    max_age: Duration,
    now: Timestamp,
) -> Result<FailedDeliveries, GitLabError> {
    let since = |age: Duration| Some(now.checked_sub(age).unwrap_or(Timestamp::MIN));
    let (failures, _) = hooks.log_page::<LogEntry>(id, Some("client_failure,server_failure"), 1).await?;
    if failures.first().is_none_or(|latest| latest.created_at < since(max_age)) {
        return Ok(FailedDeliveries::new(&Log::new(), Vec::new(), false));
    }
    // Twice as far back, so that the resend of an older delivery is not taken for a new one.
    let is_far_enough = |oldest: &LogEntry| oldest.created_at < since(max_age.saturating_mul(2));
    let (log, is_cut) = read(hooks, id, template, MAX_PAGES, is_far_enough).await?;
    let truncated = is_cut && log.values().next().is_some_and(|oldest| oldest.at >= since(max_age));
    Ok(FailedDeliveries::new(&log, undelivered(&log, since(max_age)), truncated))
}

/// With that one entry as its delivery, however it went; or with none, if the log does not have it.
pub async fn find(hooks: &mut Hooks, id: u64, template: &str, entry: u64) -> Result<FailedDeliveries, GitLabError> {
    let (log, is_cut) = read(hooks, id, template, MAX_PAGES_SEARCHED, |oldest| oldest.id <= entry).await?;
    let latest = log.keys().next_back().copied().unwrap_or_default();
    let found = log.get(&entry).map(|found| Undelivered {
        key: found.key.clone(),
        entry,
        latest,
        resends: 0,
        mismatch: found.mismatch,
    });
    Ok(FailedDeliveries::new(&log, Vec::from_iter(found), is_cut))
}

/// Also gives whether `max_pages` stopped it.
async fn read(
    hooks: &mut Hooks,
    id: u64,
    template: &str,
    max_pages: usize,
    is_far_enough: impl Fn(&LogEntry) -> bool,
) -> Result<(Log, bool), GitLabError> {
    let mut log = Log::new();
    for page in 1..=max_pages {
        let (entries, has_next) = hooks.log_page::<LogEntry>(id, None, page).await?;
        log.extend(entries.iter().map(|entry| (entry.id, attempt(entry, template))));
        if !has_next || entries.last().is_none_or(&is_far_enough) {
            return Ok((log, false));
        }
    }
    Ok((log, true))
}

fn attempt(entry: &LogEntry, template: &str) -> Attempt {
    let key = entry.idempotency_key().map(Into::into);
    Attempt { key, at: entry.created_at, succeeded: entry.succeeded(), mismatch: PayloadMismatch::of(entry, template) }
}

/// Each delivery's attempts, oldest first.
fn by_key(log: &Log) -> BTreeMap<&str, Vec<(u64, &Attempt)>> {
    let mut attempts = BTreeMap::<_, Vec<_>>::new();
    for (id, attempt) in log {
        attempt.key.iter().for_each(|key| attempts.entry(key.as_str()).or_default().push((*id, attempt)));
    }
    attempts
}

fn undelivered(log: &Log, since: Option<Timestamp>) -> Vec<Undelivered> {
    let pending = |attempts: Vec<(u64, &Attempt)>| {
        let ((entry, first), (latest, _)) = (*attempts.first()?, *attempts.last()?);
        let is_wanted = first.at >= since && !attempts.iter().any(|(_, attempt)| attempt.succeeded);
        is_wanted.then(|| Undelivered {
            key: first.key.clone(),
            entry,
            latest,
            resends: attempts.len() - 1,
            mismatch: first.mismatch,
        })
    };
    let mut deliveries = Vec::from_iter(by_key(log).into_values().filter_map(pending));
    deliveries.sort_by_key(|delivery| delivery.entry);
    deliveries
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Oldest first, a second apart: the key and the status of each.
    fn log(attempts: &[(&str, &str)]) -> Log {
        let entry = |(id, (key, status)): (i64, &(&str, &str))| {
            let entry = json!({
                "id": id,
                "created_at": Timestamp::from_second(id).unwrap(),
                "response_status": status,
                "request_headers": {"Idempotency-Key": key},
                "request_data": if *key == "huge" { json!({"oversize": true}) } else { json!({"ref": "main"}) },
            });
            (id.unsigned_abs(), attempt(&serde_json::from_value(entry).unwrap(), ""))
        };
        (1..).zip(attempts).map(entry).collect()
    }

    #[test]
    fn only_recent_deliveries_that_never_succeeded_are_pending() {
        let log = log(&[
            ("old", "500"),
            ("twice", "503"),
            ("healed", "500"),
            ("redirected", "302"),
            ("once", "401"),
            ("healed", "200"),
            ("twice", "internal error"),
            ("old", "500"),
            ("huge", "500"),
        ]);
        let pending = |key: &str, entry, latest, resends, mismatch| Undelivered {
            key: Some(key.into()),
            entry,
            latest,
            resends,
            mismatch,
        };
        assert_eq!(
            undelivered(&log, Timestamp::from_second(2).ok()),
            [
                pending("twice", 2, 7, 1, None),
                pending("once", 5, 5, 0, None),
                pending("huge", 9, 9, 0, Some(PayloadMismatch::Oversize))
            ]
        );
    }

    #[test]
    fn a_streak_is_of_resends_only_after_a_success() {
        let (failed, again) = (("a", "500"), ("a", "400"));
        for (attempts, expected) in [
            (&[failed, again][..], FailureStreak::OfDeliveries),
            (&[failed, ("b", "200")], FailureStreak::OfResends(0)),
            (&[failed, ("b", "200"), again, again], FailureStreak::OfResends(2)),
            (&[failed, ("b", "500"), ("b", "200"), again], FailureStreak::OfResends(1)),
            (&[failed, ("b", "200"), ("c", "500"), again], FailureStreak::OfDeliveries),
        ] {
            assert_eq!(FailureStreak::of(&log(attempts)), expected, "{attempts:?}");
        }
    }
}
