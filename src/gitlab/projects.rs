//! Looking up projects and groups.

use serde::Deserialize;

use super::{Client, Error, Scope, Target};

#[derive(Clone, Debug, Deserialize)]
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

impl Client {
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
