//! Makes many lookups of one kind, several at a time, and keeps each answer as it arrives. A search that is paused by a
//! rate limit thus goes on from where it was, and one lookup that fails holds up no other.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use tokio::time::Instant;

use super::pause::{LONGEST_WAIT, Stop};
use crate::engine::{Reason, SyncError, SyncErrorKind};
use crate::gitlab::GitLabError;

/// A lookup that fails with a transient error is tried this often in one search.
const TRIES: u32 = 3;
const RETRY_WAIT: Duration = Duration::from_secs(1);

/// An `Answer` is what is known of one lookup.
pub enum Answer<'a, T> {
    Found(&'a T),
    Failed(&'a SyncError),
    /// The lookup has not been made yet, or is to be tried again.
    Pending,
}

struct Entry<T> {
    /// A transient error leaves an earlier value in place, so that a short failure changes nothing for the Set.
    value: Option<T>,
    error: Option<SyncError>,
    updated_at: Instant,
    tries_left: u32,
}

impl<T> Entry<T> {
    fn was_asked(&self) -> bool {
        self.value.is_some() || self.error.is_some()
    }

    fn unanswered() -> Self {
        Self { value: None, error: None, updated_at: Instant::now(), tries_left: TRIES }
    }
}

/// `Lookups` holds GitLab's latest answer for each path or ID that has been asked for.
pub struct Lookups<T>(BTreeMap<String, Entry<T>>);

impl<T> Default for Lookups<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Lookups<T> {
    pub fn get(&self, key: &str) -> Answer<'_, T> {
        match self.0.get(key) {
            Some(Entry { value: Some(value), .. }) => Answer::Found(value),
            Some(Entry { error: Some(error), tries_left: 0, .. }) => Answer::Failed(error),
            Some(_) | None => Answer::Pending,
        }
    }

    /// Returns the error of the latest try to look `key` up, if that has failed.
    pub fn latest_error(&self, key: &str) -> Option<&SyncError> {
        self.0.get(key)?.error.as_ref()
    }

    /// Tells whether GitLab has ever been asked for `key`, even if it is about to be asked again.
    pub fn was_asked(&self, key: &str) -> bool {
        self.0.get(key).is_some_and(Entry::was_asked)
    }

    pub fn found(&self) -> impl Iterator<Item = &T> {
        self.0.values().filter_map(|entry| entry.value.as_ref())
    }

    /// Returns the error of a lookup that has failed for a cause that can pass by itself, if there is such a lookup.
    pub fn transient_error(&self) -> Option<&SyncError> {
        self.0.values().filter_map(|entry| entry.error.as_ref()).find(|error| error.reason.is_outage())
    }

    pub fn insert(&mut self, key: String, value: T) {
        self.0.insert(key, Entry { value: Some(value), error: None, updated_at: Instant::now(), tries_left: 0 });
    }

    /// Notes that `key` is to be looked up, unless it is known. Returns about how many more bytes that takes.
    pub fn add(&mut self, key: String) -> usize {
        let bytes = 2 * (key.len() + size_of::<Entry<T>>());
        match self.0.entry(key) {
            Vacant(vacant) => {
                vacant.insert(Entry::unanswered());
                bytes
            }
            Occupied(_) => 0,
        }
    }

    pub fn retain(&mut self, is_needed: impl Fn(&str) -> bool) {
        self.0.retain(|key, _| is_needed(key));
    }

    /// Prepares for a new search, which repeats each lookup that is at least `max_age` old or failed transiently.
    pub fn expire(&mut self, max_age: Duration) {
        for entry in self.0.values_mut() {
            let has_failed_transiently = entry.error.as_ref().is_some_and(|error| error.reason.is_outage());
            let is_due = !entry.was_asked() || has_failed_transiently || entry.updated_at.elapsed() >= max_age;
            entry.tries_left = if is_due { TRIES } else { 0 };
        }
    }

    /// Calls `look_up` for each of `keys` that this search has no answer for. After a failure it starts no further
    /// lookup and pauses, so that a GitLab that is down is not sent all of them.
    pub async fn fetch(
        &mut self,
        keys: BTreeSet<String>,
        concurrency: usize,
        look_up: impl AsyncFn(&str) -> Result<T, GitLabError>,
    ) -> Result<(), Stop> {
        let due = self.due(keys);
        let has_failed = Cell::new(false);
        let calls = futures::stream::iter(&due).take_while(|_| ready(!has_failed.get()));
        let mut results = pin!(calls.map(async |key| (key, look_up(key).await)).buffer_unordered(concurrency));
        let mut errors = Vec::new();
        while let Some((key, result)) = results.next().await {
            match result {
                Ok(value) => self.insert(key.clone(), value),
                Err(error) => {
                    let error = SyncError::from(error);
                    self.record_failure(key, &error);
                    errors.push(error);
                    has_failed.set(true);
                }
            }
        }
        match errors.into_iter().max_by_key(rate_limit_wait) {
            Some(error) => Err(self.stop_after(error, &due)),
            None => Ok(()),
        }
    }

    /// Returns those of `keys` that are still to be looked up. Those that have failed go last, and before them those
    /// that have an earlier answer, so that nothing new waits for either.
    fn due(&mut self, keys: BTreeSet<String>) -> Vec<String> {
        let mut due = Vec::new();
        for key in keys {
            let entry = self.0.entry(key.clone()).or_insert_with(Entry::unanswered);
            if entry.tries_left > 0 {
                due.push((Reverse(entry.tries_left), entry.was_asked(), key));
            }
        }
        due.sort();
        due.into_iter().map(|(_, _, key)| key).collect()
    }

    fn record_failure(&mut self, key: &str, error: &SyncError) {
        let Some(entry) = self.0.get_mut(key) else { return };
        if error.kind == Some(SyncErrorKind::Rationed) {
            return;
        }
        // A 503 can ask for a long wait for one project. The others are not made to wait with it.
        let can_be_tried_soon = error.reason == Reason::RateLimited || error.retry_after <= Some(RETRY_WAIT);
        if !error.reason.is_outage() {
            entry.value = None;
        }
        entry.tries_left = if error.reason.is_outage() && can_be_tried_soon { entry.tries_left - 1 } else { 0 };
        entry.error = Some(error.clone());
        entry.updated_at = Instant::now();
    }

    /// Decides how the search goes on after `error`. `keys` are those that were due.
    fn stop_after(&self, error: SyncError, keys: &[String]) -> Stop {
        let most_tries_left = keys.iter().filter_map(|key| self.0.get(key)).map(|entry| entry.tries_left).max();
        match (rate_limit_wait(&error), most_tries_left) {
            (Some(wait), _) if wait > LONGEST_WAIT => Stop::Failed(error),
            (Some(wait), _) => Stop::pause(wait, error),
            (None, None | Some(0 | TRIES)) => Stop::pause(Duration::ZERO, error),
            (None, Some(_)) => Stop::pause(RETRY_WAIT, error),
        }
    }
}

/// Returns how long every lookup of this kind must wait after `error`, if that is a rate limit.
fn rate_limit_wait(error: &SyncError) -> Option<Duration> {
    if error.reason == Reason::RateLimited { error.retry_after } else { None }
}
