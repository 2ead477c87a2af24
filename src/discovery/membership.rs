//! Decides whether a project belongs to a Set, from what GitLab has shown of it. The functions here do no I/O.
//!
//! Each `match` here names every case, so that a new one cannot delete a hook by default.

use super::matcher::ProjectMatcher;
use super::query::Permission;
use super::scope::ResolvedScope;
use crate::engine::{Reason, SyncError};
use crate::gitlab::Project;

/// A `Sighting` is what GitLab has shown of one project during a search.
#[derive(Clone, Copy)]
pub enum Sighting<'a> {
    Seen(&'a Project),
    /// The project was seen, and a group above it is marked for deletion.
    InMarkedGroup,
    /// GitLab shows the token no such project. It is deleted, or the token has lost access, perhaps only for a moment.
    Hidden,
    Failed(&'a SyncError),
    Pending,
}

/// A `Membership` says whether a project belongs to a Set, and so what is to become of the Set's child for it.
#[derive(Clone, Debug, PartialEq)]
pub enum Membership {
    Matches,
    /// There is evidence that the project no longer matches. The child goes, and its hook with it.
    Left,
    /// The project cannot be seen. The child may be dropped, but nothing is deleted from GitLab on its behalf.
    Unseen,
    /// The child stays, for a cause that is reported elsewhere: its project is outside the paths that the Set may use,
    /// or a repository that may name it is unresolved.
    Kept,
    /// The child stays, because this error leaves it open whether the project matches.
    Doubtful(SyncError),
    /// The child stays until the search is finished.
    Pending,
}

impl Membership {
    pub fn is_removal(&self) -> bool {
        match self {
            Self::Left | Self::Unseen => true,
            Self::Matches | Self::Kept | Self::Doubtful(_) | Self::Pending => false,
        }
    }
}

/// `Rules` holds what a Set requires of a project's path and properties, whatever its source of projects.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub matcher: &'a ProjectMatcher<'a>,
    pub permission: &'a dyn Permission,
}

/// A `Namespace` is the group or user whose projects a Set takes, or all of GitLab.
#[derive(Clone, Copy)]
pub struct Namespace<'a> {
    pub scope: &'a ResolvedScope,
    /// This is the ID of the group, or of the user's namespace, if that is known.
    pub id: Option<u64>,
}

impl Namespace<'_> {
    /// Tells whether `project` is in the namespace or one below it. Returns `None` for a personal project if the user
    /// is known only by number, as when a private profile lists nothing.
    pub fn contains(self, project: &Project) -> Option<bool> {
        let ResolvedScope::User(user) = self.scope else { return Some(self.scope.contains(project, true)) };
        let is_named_by_number = user.parse::<u64>().is_ok();
        match (self.id, project.namespace.id) {
            _ if !project.namespace.is_personal => Some(false),
            (Some(id), Some(of_project)) => Some(id == of_project),
            (None, _) | (_, None) if is_named_by_number => None,
            (None, _) | (_, None) => Some(self.scope.contains(project, true)),
        }
    }
}

/// Returns whether a project belongs to a Set that takes its projects from `namespace`.
pub fn of_listed(sighting: Sighting, namespace: Namespace, rules: Rules) -> Membership {
    let project = match sighting {
        Sighting::Seen(project) => project,
        Sighting::InMarkedGroup => return Membership::Left,
        Sighting::Hidden => return Membership::Unseen,
        Sighting::Failed(error) => return Membership::Doubtful(error.clone()),
        Sighting::Pending => return Membership::Pending,
    };
    match namespace.contains(project) {
        Some(false) => Membership::Left,
        // The filters are not applied to a project that the Set may not use. Otherwise a tenant could forge a child for
        // a project's ID, and learn the project's path by trying which filters get that child deleted.
        Some(true) | None if !rules.permission.allows(&project.path) => Membership::Kept,
        Some(true) | None if !rules.matcher.passes_filters(project) => Membership::Left,
        Some(true) if rules.matcher.passes_depth(namespace.scope, project) => Membership::Matches,
        Some(true) => Membership::Left,
        None => Membership::Doubtful(Reason::UserNotFound.because(
            "GitLab lists no project of this user, so it is not known whether this one is theirs, and its hook stays; \
             give the user's name in place of the ID",
        )),
    }
}

/// A `Naming` says what Argo CD's or Flux's repositories have to do with the project of a child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Naming {
    /// A repository has, or may have, a path under which the project is known, and cannot be resolved.
    Unresolved,
    /// A repository leads to the project.
    Resolved,
    /// A repository has a path that the project once had and leads to another project, or it cannot be resolved and
    /// could have a path that the project has newly got.
    Uncertain,
    Unnamed,
}

/// Returns whether a project belongs to a Set with `deployedBy`. This is for a child whose project is not among those
/// that the repositories were found to lead to and that match, and `sighting` is from a lookup by its ID.
pub fn of_deployed(sighting: Sighting, naming: Naming, rules: Rules) -> Membership {
    use Naming::{Resolved, Uncertain, Unnamed, Unresolved};
    match (sighting, naming) {
        (Sighting::Pending, Unresolved | Resolved | Uncertain | Unnamed) => Membership::Pending,
        // The answer is the same as for a project that does not exist, so that it tells a tenant nothing.
        (Sighting::Seen(project), Unresolved | Resolved | Uncertain | Unnamed)
            if !rules.permission.allows(&project.path) =>
        {
            Membership::Unseen
        }
        (Sighting::Seen(project), Unresolved | Resolved) if rules.matcher.passes_filters(project) => {
            Membership::Matches
        }
        (Sighting::Seen(_) | Sighting::InMarkedGroup, Unresolved | Resolved | Uncertain | Unnamed) => Membership::Left,
        // The last object that deployed from the project is gone, which is evidence without any answer from GitLab. The
        // lookup only rules out that the project has moved to a path that is named, so a lasting refusal is accepted.
        (Sighting::Hidden, Unnamed) => Membership::Left,
        (Sighting::Failed(error), Unnamed) if !error.reason.is_outage() => Membership::Left,
        (Sighting::Hidden, Unresolved | Resolved | Uncertain) => Membership::Unseen,
        (Sighting::Failed(error), Unresolved | Resolved | Uncertain | Unnamed) => Membership::Doubtful(error.clone()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::Membership::*;
    use super::*;
    use crate::api::ProjectSelector;
    use crate::gitlab::Group;

    /// This allows every path but those with a group called `theirs`.
    struct NotTheirs;

    impl Permission for NotTheirs {
        fn allows(&self, path: &str) -> bool {
            !path.contains("/theirs/")
        }

        fn allows_some_within(&self, _: &str) -> bool {
            true
        }

        fn refusal(&self) -> SyncError {
            Reason::NotPermitted.because("")
        }
    }

    fn selector() -> ProjectSelector {
        from_value(json!({"all": true, "exclude": ["**/old"]})).unwrap()
    }

    fn project(path: &str, kind: &str, namespace_id: u64) -> Project {
        let namespace = json!({"id": namespace_id, "kind": kind});
        from_value(json!({"id": 7, "name": "", "path_with_namespace": path, "namespace": namespace})).unwrap()
    }

    #[test]
    fn only_the_group_and_the_grant_decide_about_a_project_outside_the_grant() {
        let selector = selector();
        let rules = Rules { matcher: &ProjectMatcher::new(&selector).unwrap(), permission: &NotTheirs };
        let scope = ResolvedScope::Group(Group { path: "acme".into(), ..Group::default() });
        let acme = Namespace { scope: &scope, id: Some(1) };
        for (path, expected) in [
            ("acme/ours/shop", Matches),
            ("acme/ours/old", Left),
            ("acme/theirs/vault", Kept),
            ("acme/theirs/old", Kept),
            ("other/shop", Left),
        ] {
            assert_eq!(of_listed(Sighting::Seen(&project(path, "group", 2)), acme, rules), expected, "{path}");
        }
        assert_eq!(of_listed(Sighting::Hidden, acme, rules), Unseen);
    }

    #[test]
    fn a_project_leaves_its_user_only_when_it_is_seen_elsewhere() {
        struct Case {
            user: &'static str,
            namespace_id: Option<u64>,
            project: Project,
            is_inside: Option<bool>,
        }
        let personal = |path| project(path, "user", 70);
        for Case { user, namespace_id, project, is_inside } in [
            Case { user: "7", namespace_id: None, project: personal("alice/blog"), is_inside: None },
            Case { user: "7", namespace_id: None, project: project("acme/blog", "group", 1), is_inside: Some(false) },
            Case { user: "7", namespace_id: Some(70), project: personal("alice/blog"), is_inside: Some(true) },
            Case { user: "7", namespace_id: Some(71), project: personal("alice/blog"), is_inside: Some(false) },
            Case { user: "alice", namespace_id: Some(70), project: personal("renamed/blog"), is_inside: Some(true) },
            Case { user: "Alice", namespace_id: None, project: personal("alice/blog"), is_inside: Some(true) },
            Case { user: "bob", namespace_id: None, project: personal("alice/blog"), is_inside: Some(false) },
        ] {
            let namespace = Namespace { scope: &ResolvedScope::User(user.into()), id: namespace_id };
            assert_eq!(namespace.contains(&project), is_inside, "{user} {namespace_id:?} {}", project.path);
        }
    }

    #[test]
    fn a_deployed_project_that_is_still_named_goes_only_when_it_is_seen_not_to_match() {
        use Naming::*;
        let selector = selector();
        let rules = Rules { matcher: &ProjectMatcher::new(&selector).unwrap(), permission: &NotTheirs };
        let [shop, old, vault] = ["a/shop", "a/old", "a/theirs/vault"].map(|path| project(path, "group", 1));
        let outage = Reason::GitLabUnavailable.because("");
        let refusal = Reason::Unauthorized.because("");
        for (case, sighting, naming, expected) in [
            ("named by a path that fails", Sighting::Seen(&shop), Unresolved, Matches),
            ("named by nothing", Sighting::Seen(&shop), Unnamed, Left),
            ("another project has its path", Sighting::Seen(&shop), Uncertain, Left),
            ("excluded", Sighting::Seen(&old), Resolved, Left),
            ("outside the grant", Sighting::Seen(&vault), Unresolved, Unseen),
            ("hidden and named", Sighting::Hidden, Resolved, Unseen),
            ("hidden, and perhaps named by a new path", Sighting::Hidden, Uncertain, Unseen),
            ("hidden and named by nothing", Sighting::Hidden, Unnamed, Left),
            ("refused and named", Sighting::Failed(&refusal), Resolved, Doubtful(refusal.clone())),
            ("refused and named by nothing", Sighting::Failed(&refusal), Unnamed, Left),
            ("no answer", Sighting::Failed(&outage), Unnamed, Doubtful(outage.clone())),
        ] {
            assert_eq!(of_deployed(sighting, naming, rules), expected, "{case}");
        }
    }
}
