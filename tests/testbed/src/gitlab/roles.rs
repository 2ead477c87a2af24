//! Memberships and shares, and what they let a caller see and do.
//!
//! A role on a group holds at once. GitLab works out roles on projects in a background job, so new access reaches
//! projects only through [`Queue::Access`](super::Queue::Access).

use std::collections::BTreeMap;

use super::paths::{below, home};
use super::queue::Jobs;
use super::{Caller, Parent, Project, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Guest = 10,
    Planner = 15,
    Reporter = 20,
    Developer = 30,
    Maintainer = 40,
    Owner = 50,
}

impl Role {
    pub(super) fn of_level(level: u64) -> Option<Self> {
        let all = [Self::Guest, Self::Planner, Self::Reporter, Self::Developer, Self::Maintainer, Self::Owner];
        all.into_iter().find(|role| *role as u64 == level)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Visibility {
    #[default]
    Private = 0,
    Internal = 10,
    Public = 20,
}

impl Visibility {
    pub(super) const ALL: [Self; 3] = [Self::Private, Self::Internal, Self::Public];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Private => "private",
            Self::Internal => "internal",
            Self::Public => "public",
        }
    }
}

/// A user is a member, and a group is invited by a share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grantee {
    User(u64),
    Group(u64),
}

struct Grant {
    role: Role,
    /// The role as the last background job saw it.
    role_on_projects: Option<Role>,
}

/// Which of a grant's two roles counts.
#[derive(Clone, Copy)]
enum Reach {
    Groups,
    Projects,
}

/// The memberships and shares of all projects and groups.
#[derive(Default)]
pub(super) struct Grants {
    all: BTreeMap<(Parent, Grantee), Grant>,
    pub jobs: Jobs<(Parent, Grantee)>,
}

impl Grants {
    pub fn set(&mut self, parent: Parent, grantee: Grantee, role: Role) {
        self.all.entry((parent, grantee)).or_insert(Grant { role, role_on_projects: None }).role = role;
        self.jobs.push((parent, grantee));
        self.run_due_jobs();
    }

    /// The creator of a group or of a personal project waits for no job.
    pub fn set_creator(&mut self, parent: Parent, user: u64) {
        let grant = Grant { role: Role::Owner, role_on_projects: Some(Role::Owner) };
        self.all.insert((parent, Grantee::User(user)), grant);
    }

    pub fn get(&self, parent: Parent, grantee: Grantee) -> Option<Role> {
        self.role(parent, grantee, Reach::Groups)
    }

    pub fn remove(&mut self, parent: Parent, grantee: Grantee) {
        self.all.remove(&(parent, grantee));
    }

    pub fn remove_all_on(&mut self, parent: Parent) {
        let range = (parent, Grantee::User(0))..=(parent, Grantee::Group(u64::MAX));
        self.all.extract_if(range, |_, _| true).for_each(drop);
    }

    pub fn run_due_jobs(&mut self) {
        while let Some((key, _)) = self.jobs.pop_due() {
            self.all.entry(key).and_modify(|grant| grant.role_on_projects = Some(grant.role));
        }
    }

    pub fn invited_groups(&self, parent: Parent) -> impl Iterator<Item = u64> {
        let range = (parent, Grantee::Group(0))..=(parent, Grantee::Group(u64::MAX));
        self.all.range(range).map(|((_, Grantee::Group(id) | Grantee::User(id)), _)| *id)
    }

    fn role(&self, parent: Parent, grantee: Grantee, reach: Reach) -> Option<Role> {
        let grant = self.all.get(&(parent, grantee))?;
        match reach {
            Reach::Groups => Some(grant.role),
            Reach::Projects => grant.role_on_projects,
        }
    }

    /// Returns the user's best role as a member of `parent` or through its shares. A share caps the role that
    /// `role_in` gives for the invited group.
    fn best(&self, parent: Parent, user: u64, reach: Reach, role_in: impl Fn(u64) -> Option<Role>) -> Option<Role> {
        let through_share = |group| self.role(parent, Grantee::Group(group), reach).min(role_in(group));
        self.invited_groups(parent).filter_map(through_share).max().max(self.role(parent, Grantee::User(user), reach))
    }
}

impl State {
    /// Gives a user a role on the project or group at `path`. It decides for the tokens that name this user.
    pub fn add_member(&mut self, path: &str, user: u64, role: Role) {
        self.grants.set(self.parent_at(path), Grantee::User(user), role);
    }

    /// Ends a membership. For a group, the user's memberships below it end too.
    pub fn remove_member(&mut self, path: &str, user: u64) {
        self.grants.remove(self.parent_at(path), Grantee::User(user));
        for (_, parent) in below(&self.paths, path) {
            self.grants.remove(*parent, Grantee::User(user));
        }
    }

    /// Shares the project or group at `path` with the members of another group, up to `role`.
    pub fn share(&mut self, path: &str, invited_group: &str, role: Role) {
        let Parent::Group(group) = self.parent_at(invited_group) else { panic!("{invited_group} is no group") };
        self.grants.set(self.parent_at(path), Grantee::Group(group), role);
    }

    /// A group's share reaches only the direct members of the invited group.
    fn role_on_group(&self, user: u64, group: u64, reach: Reach) -> Option<Role> {
        let as_direct_member = |invited| self.grants.role(Parent::Group(invited), Grantee::User(user), reach);
        let lineage = self.groups_above(&self.groups.get(&group)?.path).chain([group]);
        lineage.filter_map(|group| self.grants.best(Parent::Group(group), user, reach, as_direct_member)).max()
    }

    /// A project's share reaches everybody who has a role on the invited group.
    fn role_on_project(&self, user: u64, project: &Project) -> Option<Role> {
        if self.user_named(home(&project.path)).is_some_and(|owner| owner.id == user) {
            return Some(Role::Owner);
        }
        let role_in = |group| self.role_on_group(user, group, Reach::Projects);
        let inherited = self.groups_above(&project.path).last().and_then(role_in);
        inherited.max(self.grants.best(Parent::Project(project.id), user, Reach::Projects, role_in))
    }

    /// Returns the role that the caller has as a member. Being an administrator gives none.
    pub(super) fn role_of(&self, caller: &Caller, parent: Parent) -> Option<Role> {
        match (caller.token.user, parent) {
            (_, Parent::Instance) => None,
            (Some(user), Parent::Project(id)) => self.role_on_project(user, &self.projects[&id]),
            (Some(user), Parent::Group(id)) => self.role_on_group(user, id, Reach::Groups),
            (None, Parent::Project(id)) if self.projects[&id].foreign => None,
            (None, _) if caller.token.developer => Some(Role::Developer),
            (None, _) => Some(Role::Owner),
        }
    }

    pub(super) fn has_rights_of(&self, caller: &Caller, parent: Parent, role: Role) -> bool {
        caller.acts_as_admin || self.role_of(caller, parent) >= Some(role)
    }

    pub(super) fn visibility_of(&self, parent: Parent) -> Visibility {
        match parent {
            Parent::Project(id) if self.projects[&id].foreign => Visibility::Public,
            Parent::Project(id) => self.projects[&id].visibility,
            Parent::Group(id) => self.groups[&id].visibility,
            Parent::Instance => Visibility::Public,
        }
    }

    /// A private group shows to whoever has a role on a project in it or below it.
    pub(super) fn can_see(&self, caller: &Caller, parent: Parent) -> bool {
        let open_from = if caller.user.is_external { Visibility::Public } else { Visibility::Internal };
        let is_own_project =
            |inside: &Parent| matches!(inside, Parent::Project(_)) && self.role_of(caller, *inside).is_some();
        let holds_own_project =
            |id| below(&self.paths, &self.groups[&id].path).any(|(_, inside)| is_own_project(inside));
        self.visibility_of(parent) >= open_from
            || self.has_rights_of(caller, parent, Role::Guest)
            || matches!(parent, Parent::Group(id) if holds_own_project(id))
    }
}
