//! Groups and projects, and what their maintainers do in them.

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::gitlab::{GitLab, Refusal, id_of, text_of};

const DEFAULT_BRANCH: &str = "main";

pub struct Group<'a> {
    gitlab: &'a GitLab,
    id: u64,
    pub path: String,
}

pub struct Project<'a> {
    gitlab: &'a GitLab,
    /// This is the project's route in the API. It holds the ID, so it outlasts a rename.
    pub route: String,
    /// This is the full path that the project was made with.
    pub path: String,
}

impl<'a> Group<'a> {
    pub async fn create(gitlab: &'a GitLab, name: &str, parent: Option<&Group<'_>>) -> Result<Self> {
        let mut fields = json!({"name": name, "path": name, "visibility": "private"});
        if let Some(parent) = parent {
            fields["parent_id"] = parent.id.into();
        }
        let group = gitlab.create("groups", fields).await?;
        Ok(Self { gitlab, id: id_of(&group)?, path: text_of(&group, "full_path")? })
    }

    /// Deletes a top-level group, if it exists. The API has no way to skip the delay that GitLab may add to that.
    pub async fn delete(gitlab: &GitLab, path: &str) -> Result<()> {
        match gitlab.delete(&format!("groups/{path}")).await {
            Err(error) if Refusal::status_of(&error) == Some(404) => Ok(()),
            deleted => deleted,
        }
    }

    /// Makes a project that has one commit.
    pub async fn add_project(&self, name: &str) -> Result<Project<'a>> {
        let fields = json!({
            "name": name,
            "path": name,
            "namespace_id": self.id,
            "visibility": "private",
            "initialize_with_readme": true,
            "default_branch": DEFAULT_BRANCH,
            "auto_devops_enabled": false,
        });
        let project = self.gitlab.create("projects", fields).await?;
        let route = format!("projects/{}", id_of(&project)?);
        Ok(Project { gitlab: self.gitlab, route, path: text_of(&project, "path_with_namespace")? })
    }
}

impl Project<'_> {
    /// Pushes a commit, and returns its ID. Each goes to a new branch, so that several pushes can be made at once.
    pub async fn push(&self) -> Result<String> {
        let branch = format!("push-{:016x}", fastrand::u64(..));
        let commit = json!({
            "branch": branch,
            "start_branch": DEFAULT_BRANCH,
            "commit_message": "Add a file",
            "actions": [{"action": "create", "file_path": branch, "content": branch}],
        });
        text_of(&self.gitlab.post(&format!("{}/repository/commits", self.route), commit).await?, "id")
    }

    /// Makes a hook that glhook does not own, and returns its ID.
    pub async fn add_hook(&self, fields: Value) -> Result<u64> {
        id_of(&self.gitlab.post(&format!("{}/hooks", self.route), fields).await?)
    }

    pub fn hook_route(&self, id: u64) -> String {
        format!("{}/hooks/{id}", self.route)
    }

    pub async fn hooks(&self) -> Result<Vec<Value>> {
        self.gitlab.list(&format!("{}/hooks", self.route)).await
    }

    /// Returns the project's only hook, with the names of its headers and variables, which a list leaves out.
    pub async fn only_hook(&self) -> Result<Value> {
        match &self.hooks().await?[..] {
            [hook] => self.gitlab.get(&self.hook_route(id_of(hook)?)).await,
            hooks => bail!("{} has {} hooks, and should have one", self.path, hooks.len()),
        }
    }

    /// Succeeds if the project has exactly these hooks, oldest first.
    pub async fn has_hooks(&self, expected: &[u64]) -> Result<()> {
        let ids = self.hooks().await?.iter().map(id_of).collect::<Result<Vec<_>>>()?;
        if ids != expected {
            bail!("{} has the hooks {ids:?}, and should have {expected:?}", self.path);
        }
        Ok(())
    }
}

/// Returns the last line of a hook's description, if that is glhook's mark.
pub fn mark_of(hook: &Value) -> Option<&str> {
    hook["description"].as_str()?.lines().last().filter(|line| line.starts_with("glhook:v"))
}
