//! Finds out which projects are inside a group that is marked for deletion. A project in GitLab's replies does not show
//! that, so each group above it is looked up.

use std::collections::BTreeSet;
use std::time::Duration;

use super::lookups::{Answer, Lookups};
use super::membership::Sighting;
use super::pause::Stop;
use super::query::Query;
use crate::engine::SyncError;
use crate::gitlab::{Group, Project};

/// `GroupMarks` holds whether each group that was looked up is marked for deletion, by its path in lower case.
#[derive(Default)]
pub struct GroupMarks(Lookups<bool>);

impl GroupMarks {
    pub fn insert(&mut self, group: &Group) {
        self.0.insert(group.path.to_lowercase(), group.is_marked_for_deletion);
    }

    /// Notes that the groups above `project` are to be looked up. Returns about how many more bytes that takes.
    pub fn add_groups_above(&mut self, project: &Project) -> usize {
        project.groups_above().into_iter().map(|path| self.0.add(path)).sum()
    }

    pub fn expire(&mut self, max_age: Duration) {
        self.0.expire(max_age);
    }

    pub fn transient_error(&self) -> Option<&SyncError> {
        self.0.transient_error()
    }

    /// Looks up the groups above those of `projects` that would match otherwise.
    pub async fn fetch(&mut self, query: &Query<'_>, projects: impl Iterator<Item = &Project>) -> Result<(), Stop> {
        let groups = groups_that_matter(query, projects);
        let look_up = async |path: &str| query.client.is_group_marked_for_deletion(path).await;
        self.0.fetch(groups, query.concurrency, look_up).await
    }

    /// Forgets the groups that are above none of `projects`.
    pub fn retain_for<'a>(&mut self, query: &Query, projects: impl Iterator<Item = &'a Project>) {
        let groups = groups_that_matter(query, projects);
        self.0.retain(|path| groups.contains(path));
    }

    /// Returns the sighting of a project that GitLab has shown, with what is known of the groups above it.
    pub fn sighting<'a>(&'a self, query: &Query, project: &'a Project) -> Sighting<'a> {
        let mut sighting = Sighting::Seen(project);
        for path in groups_that_matter(query, [project].into_iter()) {
            match self.0.get(&path) {
                Answer::Found(true) => return Sighting::InMarkedGroup,
                Answer::Found(false) => {}
                Answer::Failed(error) => sighting = Sighting::Failed(error),
                Answer::Pending => sighting = Sighting::Pending,
            }
        }
        sighting
    }
}

/// Returns the groups above `projects`. Each costs a request, so those are left out that could make no difference.
fn groups_that_matter<'a>(query: &Query, projects: impl Iterator<Item = &'a Project>) -> BTreeSet<String> {
    let could_match =
        |project: &&Project| query.permission.allows(&project.path) && query.matcher.passes_filters(project);
    projects.filter(could_match).flat_map(Project::groups_above).collect()
}
