//! Merges the Events of a Set's children into one Event on the Set, so that a Set with thousands of children does not
//! create thousands of Events. client-go's `EventAggregator` does a similar job. This file does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::event_target::ObjectRef;

/// A batch of Events from a Set's children is published as one Event once nothing has been added to it for this long.
const QUIET_PERIOD: Duration = Duration::from_secs(5);
/// A batch of Events from a Set's children is published as one Event at this age, even if more are still being added.
const MAX_BATCH_AGE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventType {
    Normal,
    Warning,
}

/// An `EventKey` is an Event's object, type and reason. The Events of a Set's children are merged into one if their
/// keys are equal.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventKey {
    pub regarding: ObjectRef,
    pub event_type: EventType,
    pub reason: String,
}

/// A `MergedEvent` is the single Event that is recorded on a Set in place of a batch of its children's Events.
pub struct MergedEvent {
    pub event_key: EventKey,
    pub note: String,
}

struct Batch {
    first_note: String,
    count: usize,
    first_added: Instant,
    last_added: Instant,
}

impl Batch {
    fn closes_at(&self) -> Instant {
        (self.last_added + QUIET_PERIOD).min(self.first_added + MAX_BATCH_AGE)
    }

    fn merge(self, event_key: EventKey) -> MergedEvent {
        let Self { first_note, count, .. } = self;
        let note = if count == 1 { first_note } else { format!("{count} hooks; the first is {first_note}") };
        MergedEvent { event_key, note }
    }
}

#[derive(Default)]
pub struct Batches(BTreeMap<EventKey, Batch>);

impl Batches {
    /// Counts an Event of a Set's child in the batch for `event_key`, and opens that batch if necessary. The batch
    /// becomes one Event on the Set, and keeps only its first note.
    pub fn add(&mut self, event_key: EventKey, child: &str, note: &str, now: Instant) {
        let new = || Batch { first_note: format!("{child}: {note}"), count: 0, first_added: now, last_added: now };
        let batch = self.0.entry(event_key).or_insert_with(new);
        batch.count += 1;
        batch.last_added = now;
    }

    /// Removes the batches of Events that have had no addition for long enough or have reached their maximum age, and
    /// returns one merged Event for each.
    pub fn close_due(&mut self, now: Instant) -> Vec<MergedEvent> {
        let due = self.0.extract_if(.., |_, batch| now >= batch.closes_at());
        due.map(|(event_key, batch)| batch.merge(event_key)).collect()
    }

    /// Removes all batches of Events, whether or not they are due, and returns one merged Event for each.
    pub fn close_all(&mut self) -> Vec<MergedEvent> {
        let all = std::mem::take(&mut self.0);
        all.into_iter().map(|(event_key, batch)| batch.merge(event_key)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;
    use crate::controller::injected_io::Now;
    use crate::controller::object_key_and_task::ObjectKey;

    #[test]
    fn a_batch_ends_when_it_is_quiet_or_old() {
        let set = ObjectRef { key: ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci"), uid: String::new() };
        let event_key =
            |reason: &str| EventKey { regarding: set.clone(), event_type: EventType::Normal, reason: reason.into() };
        let mut batches = Batches::default();
        let mut closed = Vec::new();
        batches.add(event_key("Pruned"), "ci-9", "pruned", Now::at(0).instant);
        for second in 0..=300 {
            let now = Now::at(second).instant;
            for merged in batches.close_due(now) {
                closed.push((second, merged.note));
            }
            batches.add(event_key("Created"), &format!("ci-{second}"), "created", now);
        }
        assert_eq!(closed, [(5, "ci-9: pruned".into()), (300, "300 hooks; the first is ci-0: created".into())]);
        assert_eq!(batches.close_all()[0].note, "ci-300: created");
    }
}
