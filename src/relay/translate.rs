//! SourceCommit's events in GitLab's words.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::sourcecommit::{Commit, Delivery, Event, PullRequest, RefChange, Repository, number};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum GitLabEvent {
    /// Pushes to branches, and their creation and deletion
    Push,
    /// The creation and deletion of tags
    TagPush,
    /// Pull requests
    MergeRequests,
}

impl GitLabEvent {
    /// The value of `X-Gitlab-Event`.
    pub fn header(self) -> &'static str {
        match self {
            Self::Push => "Push Hook",
            Self::TagPush => "Tag Push Hook",
            Self::MergeRequests => "Merge Request Hook",
        }
    }
}

pub struct GitLabDelivery {
    pub event: GitLabEvent,
    pub payload: Value,
}

/// `None` for what GitLab has no word for.
pub fn to_gitlab(delivery: &Delivery, default_branch: &str) -> Option<GitLabDelivery> {
    let project = project(&delivery.repository, default_branch);
    let mut translated = match &delivery.event {
        Event::RefChange(change) => push(change, &project, &delivery.user),
        Event::PullRequest(request) => merge_request(request, &project, &delivery.user)?,
        Event::Scan { .. } | Event::WebhookDeleted | Event::Other => return None,
    };
    let shared = ["name", "url", "description", "homepage", "git_http_url", "git_ssh_url"];
    translated.payload["repository"] = shared.into_iter().map(|field| (field, project[field].clone())).collect();
    translated.payload["project"] = project;
    Some(translated)
}

/// `web_url` comes from the clone address and not the portal's, since Argo CD compares it with `repoURL`.
fn project(repository: &Repository, default_branch: &str) -> Value {
    let web_url = repository.https_url.trim_end_matches('/');
    let web_url = web_url.strip_suffix(".git").unwrap_or(web_url);
    let path = web_url.splitn(4, '/').nth(3).unwrap_or_default();
    json!({
        "id": repository.id,
        "name": repository.name,
        "description": repository.description,
        "web_url": web_url,
        "homepage": web_url,
        "git_http_url": repository.https_url,
        "http_url": repository.https_url,
        "git_ssh_url": repository.ssh_url,
        "ssh_url": repository.ssh_url,
        "url": repository.ssh_url,
        "namespace": path.rsplit_once('/').map_or("", |(namespace, _)| namespace),
        "path_with_namespace": path,
        "default_branch": default_branch,
    })
}

fn push(change: &RefChange, project: &Value, user: &str) -> GitLabDelivery {
    let (event, kind) = if change.r#ref.starts_with("refs/tags/") {
        (GitLabEvent::TagPush, "tag_push")
    } else {
        (GitLabEvent::Push, "push")
    };
    let deleted = change.after.bytes().all(|digit| digit == b'0');
    // `create` lists only its head. `delete` lists one too, which GitLab does not.
    let commits = if change.commits.is_empty() { &change.head_commit } else { &change.commits };
    let commits: Vec<_> = commits.iter().rev().filter(|_| !deleted).map(commit).collect();
    let payload = json!({
        "object_kind": kind,
        "event_name": kind,
        "ref": change.r#ref,
        "before": change.before,
        "after": change.after,
        "checkout_sha": (!deleted).then_some(&change.after),
        "user_name": user,
        "user_username": user,
        "project_id": project["id"],
        "total_commits_count": commits.len(),
        "commits": commits,
    });
    GitLabDelivery { event, payload }
}

/// SourceCommit names no files. Argo CD takes none as "any may have changed", and refreshes.
fn commit(commit: &Commit) -> Value {
    let time = number(&commit.timestamp).and_then(|seconds| Timestamp::from_second(seconds.try_into().ok()?).ok());
    json!({
        "id": commit.hash_id,
        "message": commit.commit_message,
        "title": commit.commit_message.lines().next().unwrap_or_default(),
        "timestamp": time.map(|time| time.strftime("%Y-%m-%dT%H:%M:%S+00:00").to_string()),
        "author": {"name": commit.author["author_name"].as_str().unwrap_or_default(), "email": ""},
        "added": [],
        "modified": [],
        "removed": [],
    })
}

fn merge_request(request: &PullRequest, project: &Value, user: &str) -> Option<GitLabDelivery> {
    let (action, state) = match request.action.as_str() {
        "opened" => ("open", "opened"),
        "edited" | "updated_head" => ("update", "opened"),
        "closed" => ("close", "closed"),
        "merged" => ("merge", "merged"),
        _ => return None,
    };
    let merge_status = match request.auto_merge_enable {
        Some(true) => "can_be_merged",
        Some(false) => "cannot_be_merged",
        None => "unchecked",
    };
    let payload = json!({
        "object_kind": "merge_request",
        "event_type": "merge_request",
        "user": {"name": user, "username": user},
        "labels": [],
        "object_attributes": {
            "id": request.pull_request_number,
            "iid": request.pull_request_number,
            "title": request.pull_request_title,
            "description": request.pull_request_description,
            "action": action,
            "state": state,
            "merge_status": merge_status,
            "source_branch": request.from.branch,
            "target_branch": request.to.branch,
            "source_project_id": project["id"],
            "target_project_id": project["id"],
            "source": project,
            "target": project,
            "last_commit": {"id": request.from.sha},
        },
    });
    Some(GitLabDelivery { event: GitLabEvent::MergeRequests, payload })
}
