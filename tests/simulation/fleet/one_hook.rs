//! `OneHook` is the fixture for the tests of deliveries. It has one webhook, whose receiver the test controls.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::status::condition;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use crate::simulation::reference_model::{id_of, text};

pub const PROJECT: &str = "acme/shop";
pub const WEBHOOK: &str = "a/ci";
pub const MINUTE: Duration = Duration::from_secs(60);

pub struct OneHook<'a> {
    pub fleet: &'a Fleet,
}

/// Runs a scenario once the webhook, which is checked every 10 s, is Ready. `more` is merged into its spec.
pub fn with_one_hook(more: Value, scenario: impl AsyncFnOnce(&OneHook)) {
    with_fleet(1000, async |fleet| {
        fleet.add_webhook(WEBHOOK, PROJECT, settings("10s", more));
        fleet.start();
        fleet.settle().await;
        scenario(&OneHook { fleet }).await;
    });
}

impl OneHook<'_> {
    pub fn receiver_answers(&self, status: u16) {
        *self.fleet.servers.receiver_status.lock() = status;
    }

    /// Pushes `count` times, and leaves the receiver answering `status`.
    pub async fn push(&self, count: usize, status: u16) {
        self.receiver_answers(status);
        for _ in 0..count {
            self.fleet.servers.gitlab.push(PROJECT, "main", "commit").await;
        }
    }

    pub fn edit(&self, spec: Value) {
        self.fleet.patch(&id_of(WEBHOOK), json!({"spec": spec}));
    }

    /// Makes GitLab one that never pauses a hook, and that says so when it is asked for that feature flag.
    pub fn never_pause(&self) {
        self.fleet.servers.gitlab.state().settings.auto_disabling = false;
    }

    /// Restarts the operator, and lets it run for two minutes.
    pub async fn restart(&self) {
        self.fleet.start();
        sleep(2 * MINUTE).await;
    }

    /// Counts the requests to GitLab so far that have `part` in their target.
    pub fn requests(&self, part: &str) -> usize {
        self.fleet.servers.traffic.lock().requests.iter().filter(|(_, line)| line.contains(part)).count()
    }

    /// Returns the notes of the Events so far that have this reason.
    pub fn events(&self, reason: &str) -> Vec<String> {
        let traffic = self.fleet.servers.traffic.lock();
        let events = traffic.events.iter().filter(|event| event["reason"] == reason);
        events.map(|event| text(&event["note"]).to_owned()).collect()
    }

    pub async fn until_events(&self, reason: &str, count: usize) -> Duration {
        self.fleet.until(&format!("{count} of {reason}"), SECOND, || self.events(reason).len() >= count).await
    }

    pub fn condition(&self, kind: &str) -> Value {
        condition(&self.fleet.get(&id_of(WEBHOOK)), kind).clone()
    }

    /// Waits until the condition has this reason, and returns its message.
    pub async fn until_reason(&self, kind: &str, reason: &str) -> String {
        self.fleet.until(reason, SECOND, || self.condition(kind)["reason"] == reason).await;
        text(&self.condition(kind)["message"]).into()
    }
}
