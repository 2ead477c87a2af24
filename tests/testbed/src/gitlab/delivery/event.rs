//! An event in a project, and the hooks that it fires.

use regex::Regex;

use crate::gitlab::{Hook, Parent, Project, State};

/// Something that happens in a project.
#[derive(Clone, Debug)]
pub struct Event {
    /// The name of a hook's flag without `_events`, such as `push` or `merge_requests`.
    pub kind: &'static str,
    pub branch: String,
    /// The payload has it as `after`, so that a receiver can tell one event from another.
    pub commit: String,
}

impl Event {
    pub fn push(branch: &str, commit: &str) -> Self {
        Self { kind: "push", branch: branch.into(), commit: commit.into() }
    }

    /// An event of any other kind, on `main`.
    pub fn of(kind: &'static str, commit: &str) -> Self {
        Self { kind, ..Self::push("main", commit) }
    }

    /// Returns the hooks that get a job: the project's own, with the licence those of its groups, and the instance's.
    pub(super) fn hooks<'a>(&self, state: &'a State, project: &Project) -> Vec<&'a Hook> {
        let settings = &state.settings;
        let has_vulnerability_events = settings.enterprise && settings.version >= (17, 11);
        if settings.silent_mode || self.kind == "vulnerability" && !has_vulnerability_events {
            return Vec::new();
        }
        let mut parents = vec![Parent::Project(project.id)];
        if state.settings.group_hooks_licensed {
            parents.extend(state.groups_above(&project.path).map(Parent::Group));
        }
        parents.push(Parent::Instance);
        let hooks = parents.into_iter().flat_map(|parent| state.hooks_of(parent));
        hooks.filter(|hook| hook.is_executable(settings) && self.fires(hook)).collect()
    }

    fn fires(&self, hook: &Hook) -> bool {
        let is_on = hook.attributes[format!("{}_events", self.kind)] == true;
        // A system hook stores a branch filter and ignores it.
        let is_filtered = self.kind == "push" && hook.parent != Parent::Instance;
        is_on && (!is_filtered || passes_filter(hook, &self.branch))
    }
}

fn passes_filter(hook: &Hook, branch: &str) -> bool {
    let filter = hook.text("push_events_branch_filter");
    let pattern = match hook.text("branch_filter_strategy") {
        "regex" => filter.to_owned(),
        _ => format!("^{}$", regex::escape(filter).replace(r"\*", ".*")),
    };
    filter.is_empty() || Regex::new(&pattern).is_ok_and(|pattern| pattern.is_match(branch))
}

/// Returns the value of `X-Gitlab-Event` for an event of this kind.
pub(super) fn event_header(kind: &str, parent: Parent) -> String {
    if parent == Parent::Instance {
        return "System Hook".into();
    }
    let singular = kind.strip_suffix('s').unwrap_or(kind);
    let words = singular.split('_').map(|word| word[..1].to_uppercase() + &word[1..]);
    format!("{} Hook", Vec::from_iter(words).join(" "))
}
