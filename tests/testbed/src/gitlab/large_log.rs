//! A delivery log of large payloads that every hook shares, so that the simulator holds it only once.

use std::collections::HashMap;

use serde_json::json;

use super::replies::page;
use super::{Fault, GitLab};

impl GitLab {
    /// Shows every hook's log as `entries` pushes of about `payload_bytes` each, all of which the receiver answered with
    /// 500. This takes the place of any injected fault, and ignores the filters of a request.
    pub fn serve_failed_pushes(&self, entries: usize, payload_bytes: usize) {
        let log = Vec::from_iter((1..=entries).rev().map(|id| failed_push(id, payload_bytes)));
        let base_url = self.url().to_owned();
        let mut pages = HashMap::new();
        self.inject(move |request| {
            if !request.path().ends_with("/events") {
                return None;
            }
            let render = || page(&base_url, request, Vec::from_iter(&log), |entry| entry);
            let reply = pages.entry((request.query("page"), request.query("per_page"))).or_insert_with(render);
            Some(Fault::Reply(reply.clone()))
        });
    }
}

/// Returns a log entry as JSON. A real push is large because of its many file names, and those are more work to pass
/// over than one long string.
fn failed_push(id: usize, payload_bytes: usize) -> String {
    let file = |number: usize| format!("services/shop/src/generated/module_{number:08}.rs");
    let files = payload_bytes / format!("{:?},", file(0)).len();
    let commit =
        json!({"id": format!("{id:040x}"), "message": "Generate", "added": Vec::from_iter((0..files).map(file))});
    let entry = json!({
        "id": id,
        "url": "https://ci.test/hook",
        "trigger": "push_hooks",
        "request_headers": {"X-Gitlab-Event": "Push Hook", "Idempotency-Key": format!("push-{id}")},
        "request_data": {"object_kind": "push", "ref": "refs/heads/main", "commits": [commit]},
        "response_headers": {},
        "response_body": "",
        "execution_duration": 0.1,
        "response_status": "500",
        "created_at": format!("{:.3}", crate::clock::now()),
    });
    entry.to_string()
}
