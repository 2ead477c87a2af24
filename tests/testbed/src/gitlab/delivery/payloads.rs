//! The bodies of deliveries.

use serde_json::{Value, json};

use crate::gitlab::entities::{http_url, ssh_url, web_url};
use crate::gitlab::paths::home;
use crate::gitlab::repository::Commit;
use crate::gitlab::{Parent, Project, State, User};

const NO_COMMIT: &str = "0000000000000000000000000000000000000000";

/// What one push did to one branch.
pub struct Push<'a> {
    pub project: &'a Project,
    pub user: &'a User,
    pub branch: &'a str,
    /// This is `None` for a new branch.
    pub before: Option<&'a str>,
    /// The oldest comes first.
    pub commits: &'a [Commit],
}

impl Push<'_> {
    /// Returns the payload of a push. The simulator has no other for most kinds of event, so it changes the name.
    pub fn payload(&self, state: &State, kind: &str) -> Value {
        let project = project_payload(state, self.project);
        let is_tag = kind == "tag_push";
        json!({
            "object_kind": kind,
            "event_name": kind,
            "before": self.before.unwrap_or(NO_COMMIT),
            "after": self.after(),
            "ref": format!("refs/{}/{}", if is_tag { "tags" } else { "heads" }, self.branch),
            "ref_protected": !is_tag && self.branch == self.project.repository.default_branch(),
            "checkout_sha": self.commits.last().map(|commit| &commit.id),
            "message": is_tag.then_some(""),
            "user_id": self.user.id,
            "user_name": self.user.name,
            "user_username": self.user.username,
            "user_email": null,
            "user_avatar": null,
            "project_id": self.project.id,
            "project": project,
            "commits": Vec::from_iter(self.commits.iter().map(|commit| self.commit_payload(state, commit))),
            "total_commits_count": self.commits.len(),
            "push_options": {},
            "repository": {
                "name": project["name"],
                "url": project["url"],
                "description": project["description"],
                "homepage": project["homepage"],
                "git_http_url": project["git_http_url"],
                "git_ssh_url": project["git_ssh_url"],
                "visibility_level": project["visibility_level"],
            },
        })
    }

    /// Returns what system hooks get as `repository_update`.
    pub fn update_payload(&self, state: &State) -> Value {
        let reference = format!("refs/heads/{}", self.branch);
        json!({
            "event_name": "repository_update",
            "user_id": self.user.id,
            "user_name": self.user.name,
            "user_email": null,
            "user_avatar": null,
            "project_id": self.project.id,
            "project": project_payload(state, self.project),
            "changes": [{"before": self.before.unwrap_or(NO_COMMIT), "after": self.after(), "ref": reference}],
            "refs": [reference],
        })
    }

    fn after(&self) -> &str {
        self.commits.last().map_or(NO_COMMIT, |commit| &commit.id)
    }

    fn commit_payload(&self, state: &State, commit: &Commit) -> Value {
        json!({
            "id": commit.id,
            "message": commit.message,
            "title": commit.title(),
            "timestamp": commit.at.strftime("%FT%T+00:00").to_string(),
            "url": format!("{}/-/commit/{}", web_url(state, &self.project.path), commit.id),
            "author": {"name": commit.author, "email": commit.author_email()},
            "added": commit.added,
            "modified": commit.modified,
            "removed": commit.removed,
        })
    }
}

fn project_payload(state: &State, project: &Project) -> Value {
    let (web, ssh, http) = (web_url(state, &project.path), ssh_url(state, project), http_url(state, project));
    json!({
        "id": project.id,
        "name": project.name,
        "description": project.description,
        "web_url": web,
        "avatar_url": null,
        "git_ssh_url": ssh,
        "git_http_url": http,
        "namespace": state.namespace_name(home(&project.path)),
        "visibility_level": state.visibility_of(Parent::Project(project.id)) as u8,
        "path_with_namespace": project.path,
        "default_branch": project.repository.default_branch(),
        "ci_config_path": null,
        "homepage": web,
        "url": ssh,
        "ssh_url": ssh,
        "http_url": http,
    })
}

/// A test repeats the last three commits of the default branch, so a receiver cannot tell it from a push.
pub fn sample(state: &State, project: &Project, user: &User, kind: &str) -> Value {
    let branch = project.repository.default_branch();
    let Some(history) = project.repository.branches.get(branch) else { return made_up_push(kind) };
    let commits = &history.commits[history.commits.len().saturating_sub(3)..];
    let before = commits.first().map(|commit| commit.id.as_str());
    Push { project, user, branch, before, commits }.payload(state, kind)
}

/// A test on an empty project names another project, and its branch `master`.
fn made_up_push(kind: &str) -> Value {
    let (before, after) = ("1".repeat(40), "2".repeat(40));
    let (site, avatar) = ("http://test.example.com/gitlab/gitlab", "http://test.example.com/avatar.png");
    json!({
        "object_kind": kind,
        "event_name": kind,
        "before": before,
        "after": after,
        "ref": "refs/heads/master",
        "ref_protected": true,
        "checkout_sha": after,
        "message": "A sample",
        "user_id": 4,
        "user_name": "Somebody",
        "user_email": "somebody@example.com",
        "user_avatar": avatar,
        "project_id": 15,
        "project": {
            "id": 15,
            "name": "gitlab",
            "description": "",
            "web_url": site,
            "avatar_url": avatar,
            "git_ssh_url": "git@test.example.com:gitlab/gitlab.git",
            "git_http_url": format!("{site}.git"),
            "namespace": "gitlab",
            "visibility_level": 0,
            "path_with_namespace": "gitlab/gitlab",
            "default_branch": "master",
        },
        "commits": [{
            "id": after,
            "message": "A sample",
            "title": "A sample",
            "timestamp": "2013-01-01T00:00:00+00:00",
            "url": format!("{site}/-/commit/{after}"),
            "author": {"name": "Somebody", "email": "somebody@example.com"},
        }],
        "total_commits_count": 1,
        "push_options": {"ci": {"skip": true}},
    })
}

/// Returns what the test of a system hook sends, and replies with.
pub fn system_sample() -> Value {
    json!({
        "event_name": "project_create",
        "name": "Ruby",
        "path": "ruby",
        "project_id": 1,
        "owner_name": "Someone",
        "owner_email": "example@gitlabhq.com",
    })
}
