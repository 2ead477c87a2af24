//! Decides whether a GitLab project matches a ProjectWebhookSet's `projects` selector. The functions here do no I/O.

use super::scope::ResolvedScope;
use crate::api::ProjectSelector;
use crate::engine::{Globs, SyncError};
use crate::gitlab::Project;

/// A `ProjectMatcher` is a Set's project selector with its globs compiled.
pub struct ProjectMatcher<'a> {
    selector: &'a ProjectSelector,
    include: Globs,
    exclude: Globs,
}

impl<'a> ProjectMatcher<'a> {
    pub fn new(selector: &'a ProjectSelector) -> Result<Self, SyncError> {
        let include = Globs::new(&selector.include)?;
        let exclude = Globs::new(&selector.exclude)?;
        Ok(Self { selector, include, exclude })
    }

    pub fn selector(&self) -> &ProjectSelector {
        self.selector
    }

    /// Tells whether a project that is inside the Set's group is no deeper in it than `includeSubgroups` allows.
    pub fn passes_depth(&self, scope: &ResolvedScope, project: &Project) -> bool {
        match scope {
            ResolvedScope::Group(_) => scope.contains(project, self.selector.include_subgroups),
            ResolvedScope::User(_) | ResolvedScope::All => true,
        }
    }

    /// Tells whether a project is inside the Set's group or user, and passes all of the selector's filters.
    pub fn matches(&self, scope: &ResolvedScope, project: &Project) -> bool {
        scope.contains(project, self.selector.include_subgroups) && self.passes_filters(project)
    }

    /// Tells whether a project passes the filters that apply to every source of projects: the globs, the topics, and
    /// whether it is archived or marked for deletion.
    pub fn passes_filters(&self, project: &Project) -> bool {
        self.passes_path(&project.path)
            && self.selector.topics.iter().all(|topic| has_topic(project, topic))
            && (self.selector.include_archived || !project.archived)
            && !project.is_marked_for_deletion
    }

    /// Returns a copy of `project` with only the topics that the selector asks for, which is all that needs keeping.
    pub fn reduced(&self, project: &Project) -> Project {
        let topics = self.selector.topics.iter().filter(|topic| has_topic(project, topic)).cloned().collect();
        Project { topics, name: project.name.clone(), path: project.path.clone(), ..*project }
    }

    /// Returns each of the selector's globs that matches none of `projects`, and so is probably a mistake. Each is
    /// written after its field's name, as in `include: acme/*`.
    pub fn unmatched_globs(&self, projects: &[&Project]) -> Vec<String> {
        let matches_nothing = |glob: &String| {
            Globs::new(std::slice::from_ref(glob))
                .is_ok_and(|glob| !projects.iter().any(|project| glob.matches(&project.path)))
        };
        let mut unmatched = Vec::new();
        for (field, globs) in [("include", &self.selector.include), ("exclude", &self.selector.exclude)] {
            for glob in globs.iter().filter(|glob| matches_nothing(glob)) {
                unmatched.push(format!("{field}: {glob}"));
            }
        }
        unmatched
    }

    /// Tells whether a project's path passes the selector's `include` and `exclude` globs.
    pub fn passes_path(&self, path: &str) -> bool {
        let path = path.to_lowercase();
        (self.include.is_empty() || self.include.matches(&path)) && !self.exclude.matches(&path)
    }
}

fn has_topic(project: &Project, topic: &str) -> bool {
    project.topics.iter().any(|own| own.to_lowercase() == topic.to_lowercase())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::gitlab::Group;

    fn project(path: &str, fields: Value) -> Project {
        let mut project = json!({"id": 7, "name": "shop", "path_with_namespace": path});
        project.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        from_value(project).unwrap()
    }

    #[test]
    fn a_project_must_pass_every_filter() {
        let group = ResolvedScope::Group(Group { path: "Acme".into(), ..Group::default() });
        let matches = |filters: &Value, path: &str, fields: Value| {
            let mut selector = filters.clone();
            selector["group"] = "acme".into();
            let selector = from_value(selector).unwrap();
            ProjectMatcher::new(&selector).unwrap().matches(&group, &project(path, fields))
        };
        for (filters, path, fields) in [
            (json!({}), "acme/a/shop", json!({})),
            (json!({"topics": ["go"]}), "acme/shop", json!({"topics": ["Go", "web"]})),
            (json!({"includeArchived": true}), "acme/shop", json!({"archived": true})),
        ] {
            assert!(matches(&filters, path, fields), "{filters} {path}");
        }
        for (filters, path, fields) in [
            (json!({}), "acme-other/shop", json!({})),
            (json!({"includeSubgroups": false}), "acme/a/shop", json!({})),
            (json!({"include": ["acme/b/**"]}), "acme/a/shop", json!({})),
            (json!({"exclude": ["**/shop"]}), "acme/a/shop", json!({})),
            (json!({"topics": ["go", "web"]}), "acme/shop", json!({"topics": ["Go"]})),
            (json!({}), "acme/shop", json!({"archived": true})),
            (json!({}), "acme/shop", json!({"marked_for_deletion_on": "2026-01-01"})),
        ] {
            assert!(!matches(&filters, path, fields), "{filters} {path}");
        }
    }
}
