//! Triggering whatever a change to an object concerns.

use std::time::Duration;

use crate::api::Kind;
use crate::controller::key::{Key, Task};
use crate::controller::known::{Known, News};
use crate::controller::schedule::Triggers;
use crate::engine::sets;

/// A Set counts its children at most this often.
const RECOUNT_DELAY: Duration = Duration::from_millis(500);
/// Two operators that both think an object theirs must not answer each other at full speed.
const STATUS_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Wake<'a> {
    pub known: &'a Known,
    pub triggers: &'a Triggers<Task>,
}

impl Wake<'_> {
    pub fn after(self, key: &Key, news: News) {
        match news {
            News::Edit => self.with_users(key),
            News::Status => self.triggers.after(STATUS_DELAY, Task::Reconcile(key.clone())),
            News::Nothing => {}
        }
        if key.kind == Kind::ProjectWebhook
            && let Some((set, _)) = sets::parse_child_name(&key.name)
        {
            let set = Key::new(Kind::ProjectWebhookSet, &key.namespace, set);
            self.triggers.after(RECOUNT_DELAY, Task::Reconcile(set));
        }
    }

    pub fn with_users(self, key: &Key) {
        self.triggers.now(Task::Reconcile(key.clone()));
        if key.kind.is_connection() {
            self.all(self.known.users_of(key));
        }
    }

    pub fn all(self, keys: Vec<Key>) {
        keys.into_iter().for_each(|key| self.triggers.now(Task::Reconcile(key)));
    }
}
