//! These methods of the fixture are for scenarios about the Set `a/set`, which `Fleet::add_set` creates.

use serde_json::{Value, json};
use testbed::api_server::{Id, Object};
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND};
use crate::simulation::reference_model::{SETS, reason, text};

pub fn set_id() -> Id {
    Id::new(SETS, "a", "set")
}

pub fn message(object: &Value) -> &str {
    text(&object["status"]["conditions"][0]["message"])
}

impl Fleet {
    pub fn the_set(&self) -> Object {
        self.get(&set_id())
    }

    pub fn edit_the_set(&self, spec: Value) {
        self.patch(&set_id(), json!({"spec": spec}));
    }

    pub fn edit_the_template(&self, settings: Value) {
        self.edit_the_set(json!({"template": {"spec": settings}}));
    }

    /// Waits until the Set's current status has this reason, and returns the Set.
    pub async fn until_the_set_is(&self, expected: &str) -> Object {
        let has_reason = || {
            let set = self.the_set();
            reason(&set) == expected && set["status"]["observedGeneration"] == set["metadata"]["generation"]
        };
        self.until(expected, SECOND / 10, has_reason).await;
        self.the_set()
    }

    /// Lets five minutes pass, and returns the Set, which must then have this reason.
    pub async fn the_set_stays(&self, expected: &str) -> Object {
        sleep(300 * SECOND).await;
        let set = self.the_set();
        assert_eq!(reason(&set), expected, "{}", set["status"]);
        set
    }

    pub fn hook_count(&self) -> usize {
        self.servers.gitlab.state().hook_count()
    }
}
