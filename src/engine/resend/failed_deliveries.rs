//! Reads a hook's delivery log in GitLab, to find the deliveries that have never succeeded. It also counts the
//! latest failures, because GitLab pauses a hook after several failures in a row.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use super::altered_payloads::PayloadMismatch;
use super::failure_streak::FailureStreak;
use crate::gitlab::{GitLabError, Hooks, LogEntry};

/// A search for failed deliveries reads at most this many pages of a hook's delivery log, of 20 entries each. The log
/// is read newest first and a resend is newer than what it repeats, so stopping early can miss a failure, but never the
/// success that followed a failure which was read.
const MAX_PAGES: usize = 100;
/// A search for one entry that a user has asked for reads at most this many pages of a hook's delivery log.
const MAX_PAGES_SEARCHED: usize = 500;

/// An `Attempt` is one try at a delivery. It is what is kept of a [`LogEntry`], whose payload can be a megabyte.
struct Attempt {
    /// `key` is the `Idempotency-Key` header that GitLab sent to the receiver. All attempts at one delivery have the
    /// same one.
    key: Option<String>,
    at: Option<Timestamp>,
    succeeded: bool,
    mismatch: Option<PayloadMismatch>,
}

/// A `Log` holds a hook's delivery attempts by the ID of their log entry. That removes repeats, which occur because
/// GitLab's pages shift as new entries arrive.
type Log = BTreeMap<u64, Attempt>;

/// An `Undelivered` is a delivery that GitLab could be asked to send again.
#[derive(Debug, PartialEq)]
pub struct Undelivered {
    /// The key is the delivery's `Idempotency-Key` header, which GitLab sends since 17.4.
    pub key: Option<String>,
    /// `entry` is the ID of the delivery's first attempt in the hook's delivery log. That attempt has the original
    /// payload.
    pub entry: u64,
    /// `latest` is the ID of the delivery's last attempt in the hook's delivery log. [`find_delivery`], which looks up
    /// one delivery that a user has named, sets it to the ID of the newest entry in that whole log instead.
    pub latest: u64,
    pub resends: usize,
    /// A mismatch is the reason why a resend would not deliver the original payload.
    pub mismatch: Option<PayloadMismatch>,
}

/// Returns the streak of failures at the end of a hook's delivery `log`. An attempt counts as a resend if an earlier one
/// has the same idempotency key.
fn streak_of(log: &Log) -> FailureStreak {
    let first_attempts = by_key(log).into_values().filter_map(|attempts| Some(attempts.first()?.0));
    let first_attempts = BTreeSet::from_iter(first_attempts);
    let mut streak = FailureStreak::default();
    for (id, attempt) in log {
        if attempt.succeeded {
            streak = FailureStreak::NONE;
        } else {
            let is_resend = attempt.key.is_some() && !first_attempts.contains(id);
            streak.logged += 1;
            streak.is_receiver_up &= is_resend;
        }
    }
    streak
}

/// `FailedDeliveries` is what a hook's log says about the deliveries to resend, and about the risk of resending them.
pub struct FailedDeliveries {
    /// The deliveries are sorted with the oldest first.
    pub deliveries: Vec<Undelivered>,
    pub streak: FailureStreak,
    /// `recovered_at` is the ID of the newest success in the hook's delivery log. A new one shows that the receiver
    /// works again.
    pub recovered_at: Option<u64>,
    /// The list of failed deliveries is truncated if the hook's log was too long to read as far back as the caller
    /// asked.
    pub truncated: bool,
}

impl FailedDeliveries {
    fn new(log: &Log, deliveries: Vec<Undelivered>, truncated: bool) -> Self {
        let recovered_at = log.iter().rfind(|(_, attempt)| attempt.succeeded).map(|(id, _)| *id);
        Self { deliveries, streak: streak_of(log), recovered_at, truncated }
    }
}

/// Returns the deliveries of hook `id` that were first tried within `max_age` and have never succeeded. It takes only
/// one request if nothing has failed in that time. `template` is the hook's present payload template.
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
    // The log is read twice as far back as `max_age`, so that a recent resend of an older delivery is not mistaken for
    // the first attempt at a new one.
    let is_far_enough = |oldest: &LogEntry| oldest.created_at < since(max_age.saturating_mul(2));
    let LogRead { log, hit_page_limit } = read_log(hooks, id, template, MAX_PAGES, is_far_enough).await?;
    let truncated = hit_page_limit && log.values().next().is_some_and(|oldest| oldest.at >= since(max_age));
    Ok(FailedDeliveries::new(&log, undelivered(&log, since(max_age)), truncated))
}

/// Searches the log of hook `id` for one `entry`, and returns it as the only delivery, whether it failed or not. The
/// result has no delivery if the entry is not found.
pub async fn find_delivery(
    hooks: &mut Hooks,
    id: u64,
    template: &str,
    entry: u64,
) -> Result<FailedDeliveries, GitLabError> {
    let is_far_enough = |oldest: &LogEntry| oldest.id <= entry;
    let LogRead { log, hit_page_limit } = read_log(hooks, id, template, MAX_PAGES_SEARCHED, is_far_enough).await?;
    let latest = log.keys().next_back().copied().unwrap_or_default();
    let found = log.get(&entry).map(|found| Undelivered {
        key: found.key.clone(),
        entry,
        latest,
        resends: 0,
        mismatch: found.mismatch,
    });
    Ok(FailedDeliveries::new(&log, Vec::from_iter(found), hit_page_limit))
}

/// A `LogRead` is the result of [`read_log`]: the newest entries of a hook's delivery log, as far back as it read.
struct LogRead {
    log: Log,
    /// This flag is true if reading the delivery log stopped at the limit on pages, before it had gone back far enough.
    hit_page_limit: bool,
}

/// Reads a hook's log from the newest page on, until the log ends, `is_far_enough` accepts a page's oldest entry, or
/// `max_pages` have been read.
async fn read_log(
    hooks: &mut Hooks,
    id: u64,
    template: &str,
    max_pages: usize,
    is_far_enough: impl Fn(&LogEntry) -> bool,
) -> Result<LogRead, GitLabError> {
    let mut log = Log::new();
    for page in 1..=max_pages {
        let (entries, has_next) = hooks.log_page::<LogEntry>(id, None, page).await?;
        log.extend(entries.iter().map(|entry| (entry.id, attempt(entry, template))));
        if !has_next || entries.last().is_none_or(&is_far_enough) {
            return Ok(LogRead { log, hit_page_limit: false });
        }
    }
    Ok(LogRead { log, hit_page_limit: true })
}

fn attempt(entry: &LogEntry, template: &str) -> Attempt {
    let key = entry.idempotency_key().map(Into::into);
    Attempt { key, at: entry.created_at, succeeded: entry.succeeded(), mismatch: PayloadMismatch::of(entry, template) }
}

/// Groups the log's attempts by delivery, oldest first and each with its entry ID. Attempts without an idempotency key
/// are left out.
fn by_key(log: &Log) -> BTreeMap<&str, Vec<(u64, &Attempt)>> {
    let mut attempts = BTreeMap::<_, Vec<_>>::new();
    for (id, attempt) in log {
        if let Some(key) = &attempt.key {
            attempts.entry(key.as_str()).or_default().push((*id, attempt));
        }
    }
    attempts
}

/// Returns the deliveries that were first tried at or after `since` and have never succeeded, oldest first.
fn undelivered(log: &Log, since: Option<Timestamp>) -> Vec<Undelivered> {
    let pending = |attempts: Vec<(u64, &Attempt)>| {
        let (entry, first) = *attempts.first()?;
        let (latest, _) = *attempts.last()?;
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

    /// Builds a log from the idempotency key and the response status of each attempt. The attempts are given oldest
    /// first, and are a second apart.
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
        assert_eq!(
            undelivered(&log, Timestamp::from_second(2).ok()),
            [
                Undelivered { key: Some("twice".into()), entry: 2, latest: 7, resends: 1, mismatch: None },
                Undelivered { key: Some("once".into()), entry: 5, latest: 5, resends: 0, mismatch: None },
                Undelivered {
                    key: Some("huge".into()),
                    entry: 9,
                    latest: 9,
                    resends: 0,
                    mismatch: Some(PayloadMismatch::Oversize)
                },
            ]
        );
    }

    #[test]
    fn a_streak_counts_every_failure_since_the_last_success() {
        let failed = ("a", "500");
        let again = ("a", "400");
        for (attempts, logged, is_receiver_up) in [
            (&[failed, again][..], 2, false),
            (&[failed, ("b", "200")], 0, true),
            (&[failed, ("b", "200"), again, again], 2, true),
            (&[failed, ("b", "500"), ("b", "200"), again], 1, true),
            (&[failed, ("b", "200"), ("c", "500"), again], 2, false),
        ] {
            let expected = FailureStreak { logged, unlogged: 0, is_receiver_up };
            assert_eq!(streak_of(&log(attempts)), expected, "{attempts:?}");
        }
    }
}
