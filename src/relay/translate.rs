//! This file translates a webhook delivery from Naver Cloud's Git service SourceCommit into the payload that GitLab
//! would send for the same event.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::naver_cloud_payloads::{Commit, Delivery, Event, PullRequest, RefChange, Repository, number};

/// A `GitLabEvent` is a kind of GitLab delivery that the relay can produce, and that `--events` can select.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum GitLabEvent {
    /// A branch was pushed to, created or deleted.
    Push,
    /// A tag was created or deleted.
    TagPush,
    /// A pull request was opened, updated, closed or merged.
    MergeRequests,
}

impl GitLabEvent {
    /// Returns the value that GitLab sends in the `X-Gitlab-Event` header for this event.
    pub fn header(self) -> &'static str {
        match self {
            Self::Push => "Push Hook",
            Self::TagPush => "Tag Push Hook",
            Self::MergeRequests => "Merge Request Hook",
        }
    }
}

/// A `GitLabDelivery` is a webhook request in GitLab's format, ready to be sent to the receiver.
pub struct GitLabDelivery {
    pub event: GitLabEvent,
    pub payload: Value,
}

/// Translates a delivery from the Git service SourceCommit into GitLab's format. Returns `None` if GitLab has no
/// matching event.
pub fn to_gitlab(delivery: &Delivery, default_branch: &str) -> Option<GitLabDelivery> {
    let project = project(&delivery.repository, default_branch);
    let mut translated = match &delivery.event {
        Event::RefChange(change) => push(change, &project, &delivery.user),
        Event::PullRequest(request) => merge_request(request, &project, &delivery.user)?,
        Event::MalwareScan { .. } | Event::WebhookDeleted | Event::Other => return None,
    };
    // GitLab's payloads repeat some fields of `project` in an object named `repository`.
    let shared = ["name", "url", "description", "homepage", "git_http_url", "git_ssh_url"];
    translated.payload["repository"] = shared.into_iter().map(|field| (field, project[field].clone())).collect();
    translated.payload["project"] = project;
    Some(translated)
}

/// Returns the `project` object of a GitLab payload. Its `web_url` is made from the repository's clone URL, not from
/// the address of its web page, because Argo CD compares `web_url` with an Application's `repoURL`.
fn project(repository: &Repository, default_branch: &str) -> Value {
    let web_url = repository.https_url.trim_end_matches('/');
    let web_url = web_url.strip_suffix(".git").unwrap_or(web_url);
    // The project's path is what follows the third slash of `https://host/group/name`.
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
    let is_deletion = change.after.bytes().all(|digit| digit == b'0');
    let commits: &[Commit] = if is_deletion {
        // The incoming delivery lists a head commit even for a deleted branch or tag, but GitLab lists no commits
        // there.
        &[]
    } else if change.commits.is_empty() {
        // For a new branch or tag, the incoming delivery lists only the head commit.
        &change.head_commit
    } else {
        &change.commits
    };
    // GitLab lists the oldest commit first, and the incoming delivery the newest.
    let commits = Vec::from_iter(commits.iter().rev().map(commit));
    let checkout_sha = if is_deletion { None } else { Some(&change.after) };
    let payload = json!({
        "object_kind": kind,
        "event_name": kind,
        "ref": change.r#ref,
        "before": change.before,
        "after": change.after,
        "checkout_sha": checkout_sha,
        "user_name": user,
        "user_username": user,
        "project_id": project["id"],
        "total_commits_count": commits.len(),
        "commits": commits,
    });
    GitLabDelivery { event, payload }
}

/// Returns one commit in GitLab's format. Its lists of changed files are empty, because the incoming delivery does not
/// have them. Argo CD takes empty lists to mean that any file may have changed, and so refreshes the Application.
fn commit(commit: &Commit) -> Value {
    let seconds = number(&commit.timestamp).and_then(|seconds| i64::try_from(seconds).ok());
    let time = seconds.and_then(|seconds| Timestamp::from_second(seconds).ok());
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

/// Translates a pull request event into a merge request event. Returns `None` if its action is unknown.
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
