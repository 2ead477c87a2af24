//! Reads a hook's delivery log in GitLab, to find the deliveries that have never succeeded. It also counts the
//! latest failures, because GitLab pauses a hook after several failures in a row.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use jiff::Timestamp;

use super::altered_payloads::PayloadMismatch;
use super::current_hook::CurrentHook;
use super::failure_streak::FailureStreak;
use crate::gitlab::{GitLabError, Hooks, LogEntry, LogQuery, RawEntry, ResendOutcome};

/// A search for failed deliveries reads at most this many pages of a hook's delivery log, of 20 entries each. The log
/// is read newest first and a resend is newer than what it repeats, so stopping early can miss a failure, but never the
/// success that followed a failure which was read.
const MAX_PAGES: usize = 100;
/// A search for one entry that a user has asked for reads at most this many pages of a hook's delivery log.
const MAX_PAGES_SEARCHED: usize = 500;
/// A burst of new deliveries can push entries that were read already onto this many further pages in a row.
const MAX_REPEATED_PAGES: usize = 3;

/// An `Attempt` is one try at a delivery. It is what is kept of an entry in the log.
struct Attempt {
    /// `key` is the `Idempotency-Key` header that GitLab sent to the receiver. All attempts at one delivery have the
    /// same one.
    key: Option<String>,
    at: Option<Timestamp>,
    succeeded: bool,
    mismatch: Option<PayloadMismatch>,
    had_other_url: bool,
}

/// A `Log` holds a hook's delivery attempts by the ID of their log entry. That removes repeats, which occur because
/// GitLab's pages shift as new entries arrive.
type Log = BTreeMap<u64, Attempt>;

/// An `Undelivered` is a delivery that GitLab could be asked to send again.
#[derive(Debug, Default, PartialEq)]
pub struct Undelivered {
    /// The key is the delivery's `Idempotency-Key` header, which GitLab sends since 17.4.
    pub key: Option<String>,
    /// `entry` is the ID of the delivery's first attempt in the hook's delivery log. That attempt has the original
    /// payload.
    pub entry: u64,
    /// `latest` is the ID of the delivery's last attempt in the hook's delivery log. [`find_delivery`], which looks up
    /// one delivery that a user has named, sets it to the ID of the newest entry in that whole log instead.
    pub latest: u64,
    /// This is the time of the first attempt, if GitLab's log gives it.
    pub first_tried: Option<Timestamp>,
    pub resends: usize,
    /// A mismatch is the reason why a resend would not deliver the original payload.
    pub mismatch: Option<PayloadMismatch>,
    /// The log shows that the delivery went to another URL than the hook has now.
    pub had_other_url: bool,
}

impl Undelivered {
    /// Asks GitLab to send this delivery of hook `id` again.
    pub async fn resend(&self, hooks: &mut Hooks, id: u64) -> Result<ResendOutcome, GitLabError> {
        match hooks.resend(id, self.entry, self.key.as_deref(), self.latest).await? {
            // GitLab's message for a changed URL is in the user's language, so it may not have been recognised.
            ResendOutcome::Unexplained { .. } if self.had_other_url => Ok(ResendOutcome::UrlChanged),
            outcome => Ok(outcome),
        }
    }
}

/// Returns the streak of failures at the end of a hook's delivery `log`. An attempt counts as a resend if an earlier
/// one has the same idempotency key.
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
#[derive(Default)]
pub struct FailedDeliveries {
    /// These deliveries are recent enough to resend, or of unknown age. They are sorted with the oldest first.
    pub deliveries: Vec<Undelivered>,
    /// These deliveries, by the ID of their first log entry, never succeeded and are too old to resend. Only those
    /// after [`Search::handled_through`] are listed.
    pub too_old: Vec<u64>,
    /// These entries are failures that the search covers, but the log was too long to read back to them. There may be
    /// more.
    pub out_of_reach: Vec<u64>,
    /// This is the ID of the newest failure in the log, or 0 if there is none.
    pub newest_failure: u64,
    pub streak: FailureStreak,
    /// `recovered_at` is the ID of the newest success in the hook's delivery log. A new one shows that the receiver
    /// works again.
    pub recovered_at: Option<u64>,
    /// The list of failed deliveries is truncated if the hook's log was too long to read as far back as the caller
    /// asked.
    pub truncated: bool,
    /// The log has no failure after [`Search::settled_through`], so it was not read, and the other fields say nothing.
    pub is_settled: bool,
}

impl FailedDeliveries {
    fn new(log: &Log, deliveries: Vec<Undelivered>, truncated: bool) -> Self {
        let recovered_at = log.iter().rfind(|(_, attempt)| attempt.succeeded).map(|(id, _)| *id);
        Self { deliveries, streak: streak_of(log), recovered_at, truncated, ..Self::default() }
    }
}

/// A `Search` says how far back in a hook's log failed deliveries are wanted.
#[derive(Clone, Copy)]
pub struct Search {
    pub now: Timestamp,
    /// A delivery that was first tried longer ago than this is too old to resend.
    pub max_age: Duration,
    /// An earlier search has dealt with every failure up to this log entry. Later ones are wanted whatever their age.
    pub handled_through: Option<u64>,
    /// Nothing remains to be done or decided about any failure up to this log entry.
    pub settled_through: Option<u64>,
}

impl Search {
    fn ago(self, age: Duration) -> Timestamp {
        self.now.checked_sub(age).unwrap_or(Timestamp::MIN)
    }

    /// Tells whether the failure in log entry `id` is recent enough to resend. Some releases of GitLab do not say when
    /// an entry was made, and such a failure counts as recent until it has been dealt with.
    fn is_recent(self, id: u64, at: Option<Timestamp>) -> bool {
        match at {
            Some(at) => at >= self.ago(self.max_age),
            None => Some(id) > self.handled_through,
        }
    }

    fn is_unhandled(self, id: u64) -> bool {
        self.handled_through.is_some_and(|handled| id > handled)
    }

    fn covers(self, entry: &LogEntry) -> bool {
        self.is_recent(entry.id, entry.created_at) || self.is_unhandled(entry.id)
    }
}

/// Returns the deliveries of `hook` that `search` covers and that have never succeeded. It takes only one request if it
/// covers no failure, or if all are settled.
pub async fn failed_deliveries(
    hooks: &mut Hooks,
    hook: &CurrentHook,
    search: Search,
) -> Result<FailedDeliveries, GitLabError> {
    let query = LogQuery { status: Some("client_failure,server_failure"), ..LogQuery::of(hook.id) };
    let is_settled = |id| Some(id) <= search.settled_through;
    let mut is_newest = true;
    let ends_the_search = |entry: &LogEntry| {
        std::mem::take(&mut is_newest) && (is_settled(entry.id) || entry.created_at.is_some() && !search.covers(entry))
    };
    let (failures, has_more) = hooks.newest_log_entries(query, ends_the_search).await?;
    let newest_failure = failures.first().map_or(0, |newest| newest.id);
    if !failures.is_empty() && is_settled(newest_failure) {
        return Ok(FailedDeliveries { is_settled: true, ..FailedDeliveries::default() });
    }
    let covered = Vec::from_iter(failures.iter().filter(|entry| search.covers(entry)));
    let (Some(oldest_covered), Some(oldest_listed)) = (covered.last(), failures.last()) else {
        return Ok(FailedDeliveries { newest_failure, ..FailedDeliveries::default() });
    };
    let may_cover_more = has_more && search.covers(oldest_listed);
    // The log is read further back than the search goes, so that a recent resend of an older delivery is not mistaken
    // for the first attempt at a new one. That is twice `max_age`, or without times all the failures that were listed.
    let margin = search.ago(search.max_age.saturating_mul(2));
    let is_far_enough = |oldest: &LogEntry| {
        let is_past_margin = oldest.created_at.map_or(oldest.id <= oldest_listed.id, |at| at < margin);
        let is_past_covered = if may_cover_more { !search.covers(oldest) } else { oldest.id <= oldest_covered.id };
        is_past_margin && is_past_covered
    };
    let LogRead { log, hit_page_limit } =
        read_log(hooks, hook, MAX_PAGES, is_far_enough, |entry| !entry.succeeded()).await?;

    let mut failed = sort_by_age(&log, search);
    failed.newest_failure = newest_failure;
    if hit_page_limit && let Some((&id, oldest)) = log.first_key_value() {
        failed.truncated = search.is_recent(id, oldest.at);
        let read = by_key(&log);
        let is_unread =
            |entry: &&LogEntry| entry.id < id && entry.idempotency_key().is_none_or(|key| !read.contains_key(key));
        failed.out_of_reach = covered.into_iter().rev().filter(is_unread).map(|entry| entry.id).collect();
    }
    Ok(failed)
}

/// Finds the deliveries in `log` that have never succeeded, and tells the recent ones from those that are too old.
fn sort_by_age(log: &Log, search: Search) -> FailedDeliveries {
    let is_recent = |delivery: &Undelivered| search.is_recent(delivery.entry, delivery.first_tried);
    let (recent, old): (Vec<_>, Vec<_>) = undelivered(log).into_iter().partition(is_recent);
    let too_old = old.iter().map(|delivery| delivery.entry).filter(|entry| search.is_unhandled(*entry)).collect();
    FailedDeliveries { too_old, ..FailedDeliveries::new(log, recent, false) }
}

/// Searches the log of `hook` for one `entry`, and returns it as the only delivery, whether it failed or not. The
/// result has no delivery if the entry is not found.
pub async fn find_delivery(hooks: &mut Hooks, hook: &CurrentHook, entry: u64) -> Result<FailedDeliveries, GitLabError> {
    let is_far_enough = |oldest: &LogEntry| oldest.id <= entry;
    let LogRead { log, hit_page_limit } =
        read_log(hooks, hook, MAX_PAGES_SEARCHED, is_far_enough, |logged| logged.id == entry).await?;
    let latest = log.keys().next_back().copied().unwrap_or_default();
    let found = log.get(&entry).map(|found| Undelivered {
        key: found.key.clone(),
        entry,
        latest,
        first_tried: found.at,
        resends: 0,
        mismatch: found.mismatch,
        had_other_url: found.had_other_url,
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
/// `max_pages` have been read. Only the payloads of the entries that `may_be_resent` accepts are parsed.
async fn read_log(
    hooks: &mut Hooks,
    hook: &CurrentHook,
    max_pages: usize,
    is_far_enough: impl Fn(&LogEntry) -> bool,
    may_be_resent: impl Fn(&LogEntry) -> bool,
) -> Result<LogRead, GitLabError> {
    let mut log = Log::new();
    let mut repeated_pages = 0;
    for page in 1..=max_pages {
        let known = log.len();
        let mut oldest = None;
        let keep = |raw: RawEntry| {
            log.insert(raw.entry.id, attempt(&raw, may_be_resent(&raw.entry).then_some(hook)));
            oldest = Some(raw.entry);
            ControlFlow::Continue(())
        };
        let has_next = hooks.visit_log_page(LogQuery::of(hook.id), page, keep).await?;
        if !has_next || oldest.as_ref().is_none_or(&is_far_enough) {
            return Ok(LogRead { log, hit_page_limit: false });
        }
        repeated_pages = if log.len() == known { repeated_pages + 1 } else { 0 };
        if repeated_pages > MAX_REPEATED_PAGES {
            return Err(GitLabError::repeating_list());
        }
    }
    Ok(LogRead { log, hit_page_limit: true })
}

/// Returns what is kept of a log entry. Its URL and payload are judged only if it may be resent through a `hook`.
fn attempt(raw: &RawEntry, hook: Option<&CurrentHook>) -> Attempt {
    let entry = &raw.entry;
    let mut attempt = Attempt {
        key: entry.idempotency_key().map(Into::into),
        at: entry.created_at,
        succeeded: entry.succeeded(),
        mismatch: None,
        had_other_url: false,
    };
    if let Some(hook) = hook {
        let request = raw.request();
        attempt.mismatch = PayloadMismatch::of(entry, &request.payload, &hook.template);
        attempt.had_other_url = request.url.is_some_and(|url| hook.has_other_url_than(&url));
    }
    attempt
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

/// Returns the deliveries that have never succeeded, oldest first.
fn undelivered(log: &Log) -> Vec<Undelivered> {
    let pending = |attempts: Vec<(u64, &Attempt)>| {
        let (entry, first) = *attempts.first()?;
        let (latest, _) = *attempts.last()?;
        let has_only_failed = attempts.iter().all(|(_, attempt)| !attempt.succeeded);
        has_only_failed.then(|| Undelivered {
            key: first.key.clone(),
            entry,
            latest,
            first_tried: first.at,
            resends: attempts.len() - 1,
            mismatch: first.mismatch,
            had_other_url: first.had_other_url,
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
            (id.unsigned_abs(), attempt(&RawEntry::parse(entry.to_string()).unwrap(), Some(&CurrentHook::default())))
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
        let delivery = |key: &str, entry: u64, latest, resends| Undelivered {
            key: Some(key.into()),
            entry,
            latest,
            first_tried: Timestamp::from_second(entry.cast_signed()).ok(),
            resends,
            ..Undelivered::default()
        };
        let huge = Undelivered { mismatch: Some(PayloadMismatch::Oversize), ..delivery("huge", 9, 9, 0) };
        let pending = [delivery("twice", 2, 7, 1), delivery("once", 5, 5, 0), huge];
        let now = Timestamp::from_second(10).unwrap();
        for (handled_through, too_old) in [(None, &[][..]), (Some(0), &[1]), (Some(1), &[])] {
            let failed = sort_by_age(
                &log,
                Search { now, max_age: Duration::from_secs(8), handled_through, settled_through: None },
            );
            assert_eq!(failed.deliveries, pending);
            assert_eq!(failed.too_old, too_old);
        }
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
