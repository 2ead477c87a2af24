//! Decides whether a webhook may use the GitLab instance that its connection points at now.
//!
//! A numeric project ID means a different project on each GitLab. A Set's child names its project by ID, so it may use
//! only the GitLab on which the Set found that project. Any other webhook follows the rule of
//! [`access::instance_change`].

use crate::api::{GITLAB_URL, Placement};
use crate::controller::access::{self, InstanceChange};
use crate::controller::cache::{Set, Webhook};
use crate::engine::{Reason, SyncError};

/// Checks that `webhook` may have its hook at `here`, which is the spec's project or group on the GitLab that the
/// connection points at now. Fails if it may not. Otherwise the result says whether the caller must first prove that
/// the connection's new address leads to the same GitLab as its old one.
///
/// `set` is the Set that owns the webhook, if that Set is in this process's cache. `earlier` are the projects or groups
/// where the webhook may have had a hook so far.
pub fn instance_change(
    webhook: &Webhook,
    set: Option<&Set>,
    here: &Placement,
    mut earlier: Vec<Placement>,
) -> Result<InstanceChange, SyncError> {
    if !webhook.is_child() {
        // A ProjectWebhook that was detached from its Set before it had a hook has nothing in `earlier`, but its
        // `glhook.dev/gitlab-url` annotation still says which GitLab its project ID belongs to. That GitLab is added to
        // `earlier`, so that the check notices if the connection now leads to another, where the same ID would mean a
        // different project.
        if earlier.is_empty()
            && let Some(url) = webhook.annotation(GITLAB_URL)
        {
            earlier.push(Placement { gitlab_url: url.into(), ..here.clone() });
        }
        return access::instance_change(&webhook.connection_ref().unwrap_or_default(), here, &earlier);
    }
    // A Set's child that glhook 0.1.0 created, and that has no hook, does not say which GitLab it is for. Its Set's
    // status does.
    let set_listed_on = || Some(set?.status.listing.as_ref()?.gitlab_url.clone());
    let listed_on = webhook.source_gitlab_url().or_else(set_listed_on);
    if listed_on.as_ref() == Some(&here.gitlab_url) {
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
        struct Case {
            case: &'static str,
            listed_on: Option<&'static str>,
            placed_on: Option<&'static str>,
            set_listed_on: Option<&'static str>,
            may_use_b: bool,
        }
        let place = |url| json!({"connection": "GitLabConnection/default", "gitlabUrl": url, "reference": "7"});
        let owner = json!([{
            "apiVersion": "glhook.dev/v1alpha1", "kind": "ProjectWebhookSet", "name": "ci", "uid": "1",
            "controller": true
        }]);
        let cases = [
            Case {
                case: "listed there",
                listed_on: Some("B"),
                placed_on: Some("A"),
                set_listed_on: None,
                may_use_b: true,
            },
            Case {
                case: "listed elsewhere",
                listed_on: Some("A"),
                placed_on: None,
                set_listed_on: Some("B"),
                may_use_b: false,
            },
            Case {
                case: "created by 0.1.0, with its hook there",
                listed_on: None,
                placed_on: Some("B"),
                set_listed_on: None,
                may_use_b: true,
            },
            Case {
                case: "created by 0.1.0, with its hook elsewhere",
                listed_on: None,
                placed_on: Some("A"),
                set_listed_on: Some("B"),
                may_use_b: false,
            },
            Case {
                case: "created by 0.1.0, with no hook",
                listed_on: None,
                placed_on: None,
                set_listed_on: None,
                may_use_b: false,
            },
            Case {
                case: "created by 0.1.0, with no hook, once its Set has listed",
                listed_on: None,
                placed_on: None,
                set_listed_on: Some("B"),
                may_use_b: true,
            },
        ];
        for Case { case, listed_on, placed_on, set_listed_on, may_use_b } in cases {
            let annotations: Value = listed_on.map(|url| (GITLAB_URL, url)).into_iter().collect();
            let metadata = json!({"ownerReferences": owner, "annotations": annotations});
            let child: Webhook =
                from_json(json!({"metadata": metadata, "status": {"placement": placed_on.map(place)}}));
            let set = from_json(json!({"metadata": {}, "status": {"listing": set_listed_on.map(place)}}));
            let here = serde_json::from_value(place("B")).unwrap();
            assert_eq!(instance_change(&child, Some(&set), &here, Vec::new()).is_ok(), may_use_b, "{case}");
        }
    }
}
