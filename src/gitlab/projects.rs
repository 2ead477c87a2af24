//! Looking up projects and groups.

use serde::Deserialize;

use super::{Client, Error, Scope, Target};

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Project {
    pub id: u64,
    pub name: String,
    #[serde(rename = "path_with_namespace")]
    pub path: String,
    #[serde(default)]
    pub archived: bool,
    #[serde(default)]
    pub topics: Vec<String>,
    pub marked_for_deletion_on: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Group {
    pub id: u64,
    #[serde(rename = "full_path")]
    pub path: String,
}

impl Group {
    /// The rest of a project's path, in lower case, if it is in this group or one below it.
    pub fn path_below(&self, project: &Project) -> Option<String> {
        project.path.to_lowercase().strip_prefix(&format!("{}/", self.path.to_lowercase())).map(Into::into)
    }
}

impl Client {
    /// `None` if it is deleted, or hidden from the token.
    pub async fn find_project(&self, reference: impl ToString) -> Result<Option<Project>, Error> {
        if_visible(self.project(reference).await)
    }

    pub async fn find_group(&self, reference: impl ToString) -> Result<Option<Group>, Error> {
        if_visible(self.group(reference).await)
    }

    pub async fn project(&self, reference: impl ToString) -> Result<Project, Error> {
        self.get_of(&mut Target::new(Scope::Project, reference), "").await?.json()
    }

    pub async fn group(&self, reference: impl ToString) -> Result<Group, Error> {
        self.get_of(&mut Target::new(Scope::Group, reference), "?with_projects=false").await?.json()
    }

    /// The group's own projects, archived ones included, by ID. Pages can shift
    /// while they are read, so a project that is missing may still be there.
    pub async fn projects_of(&self, group: &Group, subgroups: bool) -> Result<Vec<Project>, Error> {
        let rest = format!("/projects?include_subgroups={subgroups}&with_shared=false&order_by=id&sort=asc&");
        let mut projects: Vec<Project> = self.get_all(&mut Target::new(Scope::Group, group.id), &rest, 1000).await?;
        projects.sort_by_key(|project| project.id);
        projects.dedup_by_key(|project| project.id);
        Ok(projects)
    }
}

fn if_visible<T>(found: Result<T, Error>) -> Result<Option<T>, Error> {
    match found {
        Err(Error::ParentNotFound(_)) => Ok(None),
        found => found.map(Some),
    }
}
