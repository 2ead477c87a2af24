//! Which projects a Set matches.

use super::project_scope::ResolvedScope;
use crate::api::ProjectSelector;
use crate::engine::{Globs, SyncError};
use crate::gitlab::Project;

pub struct Matcher<'a> {
    selector: &'a ProjectSelector,
    include: Globs,
    exclude: Globs,
}

impl<'a> Matcher<'a> {
    pub fn new(selector: &'a ProjectSelector) -> Result<Self, SyncError> {
        Ok(Self { selector, include: Globs::new(&selector.include)?, exclude: Globs::new(&selector.exclude)? })
    }

    pub fn matches(&self, scope: &ResolvedScope, project: &Project) -> bool {
        scope.holds(project, self.selector.include_subgroups) && self.passes(project)
    }

    /// The filters that apply wherever the projects come from.
    pub fn passes(&self, project: &Project) -> bool {
        let has_topic = |topic: &String| project.topics.iter().any(|has| has.to_lowercase() == topic.to_lowercase());
        self.passes_path(&project.path)
            && self.selector.topics.iter().all(has_topic)
            && (self.selector.include_archived || !project.archived)
            && !project.is_marked_for_deletion
    }

    /// Each glob that matches none of these projects, as `include: glob`.
    pub fn idle_globs(&self, projects: &[&Project]) -> Vec<String> {
        let fields = [("include", &self.selector.include), ("exclude", &self.selector.exclude)];
        let all = fields.into_iter().flat_map(|(field, globs)| globs.iter().map(move |glob| (field, glob)));
        let is_idle = |glob: &String| {
            Globs::new(std::slice::from_ref(glob))
                .is_ok_and(|glob| !projects.iter().any(|project| glob.matches(&project.path)))
        };
        all.filter(|(_, glob)| is_idle(glob)).map(|(field, glob)| format!("{field}: {glob}")).collect()
    }

    pub fn passes_path(&self, path: &str) -> bool {
        let path = path.to_lowercase();
        (self.include.is_empty() || self.include.matches(&path)) && !self.exclude.matches(&path)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::gitlab::Group;

    fn project(path: &str, fields: Value) -> Project {
        let mut project = json!({"id": 7, "name": "A \"b\" {c} $(project.id)", "path_with_namespace": path});
        project.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        from_value(project).unwrap()
    }

    #[test]
    fn a_project_must_pass_every_filter() {
        let group = ResolvedScope::Group(Group { path: "Acme".into(), ..Group::default() });
        for (filters, path, fields, expected) in [
            (json!({}), "acme/a/shop", json!({}), true),
            (json!({}), "acme-other/shop", json!({}), false),
            (json!({"includeSubgroups": false}), "acme/a/shop", json!({}), false),
            (json!({"include": ["acme/b/**"]}), "acme/a/shop", json!({}), false),
            (json!({"exclude": ["**/shop"]}), "acme/a/shop", json!({}), false),
            (json!({"topics": ["go", "web"]}), "acme/shop", json!({"topics": ["Go"]}), false),
            (json!({"topics": ["go"]}), "acme/shop", json!({"topics": ["Go", "web"]}), true),
            (json!({}), "acme/shop", json!({"archived": true}), false),
            (json!({"includeArchived": true}), "acme/shop", json!({"archived": true}), true),
            (json!({}), "acme/shop", json!({"marked_for_deletion_on": "2026-01-01"}), false),
        ] {
            let mut selector = filters.clone();
            selector["group"] = "acme".into();
            let selector = from_value(selector).unwrap();
            assert_eq!(
                Matcher::new(&selector).unwrap().matches(&group, &project(path, fields)),
                expected,
                "{filters} {path}"
            );
        }
    }
}
