//! These are the steps that the scenarios about one webhook's project, grant and deletion share.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id};

use super::fixture::{Fleet, SECOND};
use crate::simulation::reference_model::{id_of, text};

pub const SHOP: &str = "acme/shop";
/// This is the default of `--deletion-grace`.
pub const GRACE: Duration = Duration::from_secs(600);

pub fn delete(fleet: &Fleet, id: &Id) {
    fleet.servers.api.lock().delete(id, Cascade::Background).unwrap();
}

/// Deletes a webhook, and returns how long it took to go.
pub async fn delete_and_wait(fleet: &Fleet, subject: &str) -> Duration {
    let id = id_of(subject);
    let uid = fleet.get(&id)["metadata"]["uid"].clone();
    delete(fleet, &id);
    let is_gone = || fleet.servers.api.lock().get(&id).is_none_or(|object| object["metadata"]["uid"] != uid);
    fleet.until("the webhook is gone", SECOND, is_gone).await
}

/// Returns the notes of the Events with this reason, since the traffic was last taken.
pub fn notes(fleet: &Fleet, reason: &str) -> Vec<String> {
    let traffic = fleet.servers.traffic.lock();
    let events = traffic.events.iter().filter(|event| event["reason"] == reason);
    events.map(|event| text(&event["note"]).to_owned()).collect()
}

pub fn annotate(fleet: &Fleet, subject: &str, annotations: Value) {
    fleet.patch(&id_of(subject), json!({"metadata": {"annotations": annotations}}));
}
