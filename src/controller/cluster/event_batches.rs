//! What an Event says and of whom, and how a Set's children's are gathered into one. Pure.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::event_target::ObjectRef;

/// A batch ends when nothing has been added for this long, or at this age.
const QUIET_PERIOD: Duration = Duration::from_secs(5);
const MAX_BATCH_AGE: Duration = Duration::from_secs(300);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventKey {
    pub regarding: ObjectRef,
    pub is_warning: bool,
    pub reason: String,
}

struct Batch {
    first_note: String,
    count: usize,
    began: Instant,
    latest: Instant,
}

#[derive(Default)]
pub struct Batches(BTreeMap<EventKey, Batch>);

impl Batches {
    pub fn add(&mut self, event_key: EventKey, child: &str, note: &str, now: Instant) {
        let new = || Batch { first_note: format!("{child}: {note}"), count: 0, began: now, latest: now };
        let batch = self.0.entry(event_key).or_insert_with(new);
        (batch.count, batch.latest) = (batch.count + 1, now);
    }

    /// Gives the heading and note of those that have ended; with no time, of all.
    pub fn close(&mut self, now: Option<Instant>) -> Vec<(EventKey, String)> {
        let has_ended =
            |batch: &Batch| now.is_none_or(|now| now >= (batch.latest + QUIET_PERIOD).min(batch.began + MAX_BATCH_AGE));
        let note = |Batch { first_note, count, .. }| match count {
            1 => first_note,
            _ => format!("{count} hooks; the first is {first_note}"),
        };
        self.0.extract_if(.., |_, batch| has_ended(batch)).map(|(event_key, batch)| (event_key, note(batch))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;
    use crate::controller::environment::Now;
    use crate::controller::key::ObjectKey;

    #[test]
    fn a_batch_ends_when_it_is_quiet_or_old() {
        let regarding = ObjectRef { key: ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci"), uid: String::new() };
        let event_key =
            |reason: &str| EventKey { regarding: regarding.clone(), is_warning: false, reason: reason.into() };
        let (mut batches, mut closed) = (Batches::default(), Vec::new());
        batches.add(event_key("Pruned"), "ci-9", "pruned", Now::at(0).instant);
        for second in 0..=300 {
            let now = Now::at(second).instant;
            closed.extend(batches.close(Some(now)).into_iter().map(|(_, note)| (second, note)));
            batches.add(event_key("Created"), &format!("ci-{second}"), "created", now);
        }
        assert_eq!(closed, [(5, "ci-9: pruned".into()), (300, "300 hooks; the first is ci-0: created".into())]);
        assert_eq!(batches.close(None)[0].1, "ci-300: created");
    }
}
