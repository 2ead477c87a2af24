//! Decides which of the children that are due to go may do so under `spec.maxRemovals`, and which wait for a person's
//! approval. It does no I/O.
//!
//! The result is a [`RemovalRecord`], which the Set stores in its status before it deletes anything. A child is deleted
//! only if the stored record allows it, so a new leader neither counts a removal twice nor forgets an approval.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::child_template::Children;
use super::departures;
use super::matched_projects::Listing;
use crate::api::{HeldRemovals, MaxRemovals, RecentRemovals, RemovalRecord};

/// The record has at most this many entries of recent removals. Beyond that, the oldest is added to the next.
const MAX_RECENT: usize = 20;

/// A `Census` sorts a Set's children, by project ID, according to its latest listing.
#[derive(Clone, Debug, Default)]
pub struct Census {
    pub due: BTreeSet<u64>,
    /// The listing could not tell whether the projects of these children match.
    pub in_doubt: BTreeSet<u64>,
    pub total: usize,
}

impl Census {
    pub fn of(children: &Children, listing: &Listing) -> Self {
        let mut census = Self { total: children.len(), ..Self::default() };
        for (&id, child) in children {
            if departures::is_due(id, child, listing) {
                census.due.insert(id);
            } else if departures::project_of(id, child, listing).is_none() {
                census.in_doubt.insert(id);
            }
        }
        census
    }

    /// Returns true unless the child is gone, or its project has been seen to match.
    fn may_go(&self, id: u64) -> bool {
        self.due.contains(&id) || self.in_doubt.contains(&id)
    }
}

/// A `RemovalLimit` applies a Set's `spec.maxRemovals` at one moment.
pub struct RemovalLimit<'a> {
    pub max_removals: MaxRemovals,
    pub interval: Duration,
    /// This is the value of the Set's annotation `glhook.dev/approve-removals`.
    pub approval: Option<&'a str>,
    /// A new approval is made from this number, which must differ each time. If it were made from the removals alone,
    /// an old annotation would approve them when they come up again.
    pub nonce: u64,
    pub now: Timestamp,
}

impl RemovalLimit<'_> {
    /// Returns the record that follows `stored`. It equals `stored` as long as the census does not change.
    pub fn next_record(&self, stored: &RemovalRecord, census: &Census) -> RemovalRecord {
        let mut record = stored.clone();
        let mut was_held = record.held.take();
        if let Some(approved) = was_held.take_if(|held| self.approval == Some(&held.approval)) {
            record.allowed.extend(approved.projects);
        }
        record.allowed.retain(|id| census.may_go(*id));

        let mut waiting = &census.due - &record.allowed;
        // Removals that are held need a person, so nothing else may bring them under the limit: not a lookup that
        // fails, not the passing of time, and not new children that raise what a percentage amounts to.
        if let Some(held) = &was_held {
            waiting.extend(&held.projects & &census.in_doubt);
        }
        if waiting.is_empty() {
            return record;
        }
        let out_of = match &was_held {
            Some(held) => held.out_of,
            None => {
                record.recent.retain(|removals| self.is_within_interval(removals));
                census.total.saturating_sub(record.allowed.len()).saturating_add(recent_count(&record))
            }
        };
        if recent_count(&record).saturating_add(waiting.len()) <= self.max_removals.allowed(out_of) {
            self.count(&mut record.recent, waiting.len());
            record.allowed.extend(waiting);
            return record;
        }
        record.held = Some(match was_held {
            Some(held) if held.projects == waiting => held,
            _ => HeldRemovals { projects: waiting, out_of, approval: self.new_approval() },
        });
        record
    }

    fn is_within_interval(&self, removals: &RecentRemovals) -> bool {
        removals.time.0.checked_add(self.interval).ok().is_none_or(|end| end > self.now)
    }

    fn count(&self, recent: &mut Vec<RecentRemovals>, count: usize) {
        recent.push(RecentRemovals { time: Time(self.now), count });
        if recent.len() > MAX_RECENT {
            let oldest = recent.remove(0);
            recent[0].count = recent[0].count.saturating_add(oldest.count);
        }
    }

    /// Returns six hexadecimal digits that differ from the Set's annotation. The first is a letter, so that YAML reads
    /// the value as a string even without quotes.
    fn new_approval(&self) -> String {
        let from = |number: u64| format!("{:x}", 0xa0_0000 + number % 0x60_0000);
        let approval = from(self.nonce);
        if self.approval == Some(&approval) { from(self.nonce ^ 1) } else { approval }
    }
}

/// Returns how many removals the record counts towards the limit.
pub fn recent_count(record: &RemovalRecord) -> usize {
    record.recent.iter().map(|removals| removals.count).fold(0, usize::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A `Round` is one reconcile of a Set whose `interval` is a minute.
    #[derive(Clone, Copy, Debug)]
    struct Round {
        second: i64,
        children: usize,
        due: &'static [u64],
        in_doubt: &'static [u64],
        /// Before this round, somebody sets the annotation to the approval that the Set last asked for.
        approves: bool,
        allowed: &'static [u64],
        held: &'static [u64],
    }

    const NONE: Round =
        Round { second: 0, children: 10, due: &[], in_doubt: &[], approves: false, allowed: &[], held: &[] };
    const THREE_HELD: Round = Round { due: &[1, 2, 3], held: &[1, 2, 3], ..NONE };
    const TWO_GO: Round = Round { due: &[1, 2], allowed: &[1, 2], ..NONE };
    const APPROVED: Round = Round { due: &[1, 2, 3], approves: true, allowed: &[1, 2, 3], ..NONE };

    fn play(case: &str, max_removals: MaxRemovals, rounds: &[Round]) {
        let mut record = RemovalRecord::default();
        let mut asked_for: Option<String> = None;
        let mut annotation = None;
        for (nonce, round) in (0..).zip(rounds) {
            if round.approves {
                annotation.clone_from(&asked_for);
            }
            let ids = |ids: &[u64]| BTreeSet::from_iter(ids.iter().copied());
            let census = Census { due: ids(round.due), in_doubt: ids(round.in_doubt), total: round.children };
            let now = Timestamp::from_second(round.second).unwrap();
            let interval = Duration::from_secs(60);
            let limit = RemovalLimit { max_removals, interval, approval: annotation.as_deref(), nonce, now };
            record = limit.next_record(&record, &census);

            let held = record.held.as_ref().map(|held| held.projects.clone()).unwrap_or_default();
            assert_eq!([&record.allowed, &held], [&ids(round.allowed), &ids(round.held)], "{case}: {round:?}");
            let again = RemovalLimit { nonce: 99, ..limit }.next_record(&record, &census);
            assert_eq!(again, record, "{case}: {round:?} is not stable");
            if let Some(held) = &record.held {
                asked_for = Some(held.approval.clone());
            }
        }
    }

    #[test]
    fn removals_go_only_within_the_limit_or_with_their_own_approval() {
        let one_more = Round { second: 59, children: 8, due: &[3], held: &[3], ..NONE };
        let one_is_left = Round { children: 8, due: &[3], allowed: &[3], ..NONE };
        for (case, rounds) in [
            ("within the limit", vec![TWO_GO, TWO_GO, NONE]),
            ("over the limit, and undone", vec![THREE_HELD, Round { second: 600, ..THREE_HELD }, NONE]),
            ("partly undone", vec![THREE_HELD, TWO_GO]),
            ("a trickle counts together, and stays held", vec![TWO_GO, one_more, Round { second: 600, ..one_more }]),
            ("a later interval counts anew", vec![TWO_GO, Round { second: 60, ..one_is_left }]),
            ("an approval lasts until the last has gone", vec![THREE_HELD, APPROVED, one_is_left, NONE]),
            ("the same projects leave again", vec![THREE_HELD, APPROVED, NONE, THREE_HELD, THREE_HELD]),
            ("an approval comes after the undo", vec![THREE_HELD, NONE, Round { approves: true, ..THREE_HELD }]),
            (
                "more leave meanwhile",
                vec![THREE_HELD, Round { due: &[1, 2, 3, 4, 5, 6], held: &[4, 5, 6], ..APPROVED }],
            ),
            ("a lookup fails", vec![THREE_HELD, Round { due: &[1, 2], in_doubt: &[3], ..THREE_HELD }]),
            ("every lookup fails", vec![THREE_HELD, Round { due: &[], in_doubt: &[1, 2, 3], ..THREE_HELD }]),
            ("the same, once approved", vec![THREE_HELD, Round { due: &[1, 2], in_doubt: &[3], ..APPROVED }]),
            ("the Set grows", vec![THREE_HELD, Round { children: 100, ..THREE_HELD }]),
        ] {
            play(case, MaxRemovals::Count(2), &rounds);
            play(case, MaxRemovals::Percent(20), &rounds);
        }
    }

    #[test]
    fn a_long_trickle_is_counted_in_a_short_record() {
        let mut record = RemovalRecord::default();
        let limit = RemovalLimit {
            max_removals: MaxRemovals::Count(100),
            interval: Duration::from_secs(60),
            approval: None,
            nonce: 0,
            now: Timestamp::UNIX_EPOCH,
        };
        for id in 0..=100 {
            record = limit.next_record(&record, &Census { due: [id].into(), total: 500, ..Census::default() });
        }
        assert_eq!([record.recent.len(), recent_count(&record)], [MAX_RECENT, 100]);
        assert_eq!(record.held.unwrap().projects, [100].into());
    }
}
