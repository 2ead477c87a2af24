//! Whether a webhook may go to the GitLab that its connection leads to now.
//!
//! A Set's child has its project by ID, and goes only where the Set listed that ID. Any other webhook follows the
//! rule of [`access::instance_change`].

use crate::api::{GITLAB_URL, Placement};
use crate::controller::access::{self, InstanceChange};
use crate::controller::cache::{Set, Webhook};
use crate::engine::{Reason, SyncError};

/// `set` is its owner, if this shard has that. `earlier` are its places so far.
pub fn instance_change(
    webhook: &Webhook,
    set: Option<&Set>,
    here: &Placement,
    mut earlier: Vec<Placement>,
) -> Result<InstanceChange, SyncError> {
    if !webhook.is_child() {
        if earlier.is_empty() {
            // A child that lost its Set before it had a hook.
            earlier
                .extend(webhook.annotation(GITLAB_URL).map(|url| Placement { gitlab_url: url.into(), ..here.clone() }));
        }
        return access::instance_change(&webhook.connection_ref().unwrap_or_default(), here, &earlier);
    }
    let set_listed_on = || Some(set?.status.listing.as_ref()?.gitlab_url.clone());
    if webhook.listed_on().or_else(set_listed_on).as_ref() == Some(&here.gitlab_url) {
        return Ok(InstanceChange::Harmless);
    }
    Err(Reason::ConnectionNotFound.because(format!(
        "{} leads to {}, where the Set has not listed this project; see the Set's status. Any hook stays as it is",
        here.connection, here.gitlab_url
    )))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::controller::cache::from_json;

    #[test]
    fn a_child_uses_only_the_gitlab_where_its_project_id_was_listed() {
        let place = |url| json!({"connection": "GitLabConnection/default", "gitlabUrl": url, "reference": "7"});
        let owner = json!([{"apiVersion": "glhook.dev/v1alpha1", "kind": "ProjectWebhookSet", "name": "ci", "uid": "1", "controller": true}]);
        for (case, listed_on, placed_on, set_listed_on, may_go_to_b) in [
            ("listed there", Some("B"), Some("A"), None, true),
            ("listed elsewhere", Some("A"), None, Some("B"), false),
            ("of 0.1.0, with its hook there", None, Some("B"), None, true),
            ("of 0.1.0, with its hook elsewhere", None, Some("A"), Some("B"), false),
            ("of 0.1.0, with no hook", None, None, None, false),
            ("the same, once its Set has listed", None, None, Some("B"), true),
        ] {
            let annotations: Value = listed_on.map(|url| (GITLAB_URL, url)).into_iter().collect();
            let metadata = json!({"ownerReferences": owner, "annotations": annotations});
            let child: Webhook =
                from_json(json!({"metadata": metadata, "status": {"placement": placed_on.map(place)}}));
            let set = from_json(json!({"metadata": {}, "status": {"listing": set_listed_on.map(place)}}));
            let here = serde_json::from_value(place("B")).unwrap();
            assert_eq!(instance_change(&child, Some(&set), &here, Vec::new()).is_ok(), may_go_to_b, "{case}");
        }
    }
}
