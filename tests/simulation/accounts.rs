//! This module models GitLab's users: whose an API token is, and which projects that user may see and manage.

use std::collections::{BTreeMap, BTreeSet};

use testbed::gitlab::{Parent, Role, State};

/// A `Place` is a project, a group or a whole instance, on the GitLab with this index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub instance: usize,
    pub parent: Parent,
}

impl Place {
    pub fn project(instance: usize, id: u64) -> Self {
        Self { instance, parent: Parent::Project(id) }
    }
}

/// A `User` has the same name and ID on both GitLabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct User {
    pub id: u64,
    pub name: &'static str,
}

/// Alice has projects in her own namespace, and no token.
pub const ALICE: User = User { id: 1, name: "alice" };
/// These users have tokens. They are members of single projects, and of no group.
pub const MEMBERS: [User; 2] = [User { id: 2, name: "ann" }, User { id: 3, name: "bob" }];

/// A `Holder` is the user to whom an API token belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holder {
    Administrator,
    Member(User),
}

impl Holder {
    pub const ALL: [Self; 3] = [Self::Administrator, Self::Member(MEMBERS[0]), Self::Member(MEMBERS[1])];

    /// The workload ends the token of a member with that member's name.
    pub fn of(token: &str) -> Self {
        MEMBERS.into_iter().find(|user| token.ends_with(user.name)).map_or(Self::Administrator, Self::Member)
    }
}

#[derive(Default)]
pub struct Accounts {
    roles: BTreeMap<(User, Place), Role>,
    /// Alice's profile is private on these GitLabs, so a member's list of her projects is empty.
    pub private_profiles: BTreeSet<usize>,
    /// This flag is set once a member has had a role that shows a project and is too low for its hooks.
    pub has_had_a_developer: bool,
}

impl Accounts {
    /// Gives a member a role on a project, or with `None` takes it away, both in GitLab and in this model.
    pub fn set_role(&mut self, gitlab: &mut State, user: User, project: Place, role: Option<Role>) {
        let path = gitlab.path_of(project.parent);
        self.has_had_a_developer |= role == Some(Role::Developer);
        match role {
            Some(role) => {
                gitlab.add_member(&path, user.id, role);
                self.roles.insert((user, project), role);
            }
            None => {
                gitlab.remove_member(&path, user.id);
                self.roles.remove(&(user, project));
            }
        }
    }

    /// Makes every member a Maintainer of a project.
    pub fn admit_members(&mut self, gitlab: &mut State, project: Place) {
        for user in MEMBERS {
            self.set_role(gitlab, user, project, Some(Role::Maintainer));
        }
    }

    /// Returns whether GitLab shows a place that exists to this user. A group shows to the members of its projects.
    pub fn sees(&self, holder: Holder, gitlab: &State, place: Place) -> bool {
        let Holder::Member(user) = holder else { return true };
        match place.parent {
            Parent::Instance => true,
            Parent::Project(_) => self.roles.contains_key(&(user, place)),
            Parent::Group(_) => {
                let within = gitlab.path_of(place.parent) + "/";
                let mut inside = gitlab.all_projects().filter(|project| project.path.starts_with(&within));
                inside.any(|project| self.roles.contains_key(&(user, Place::project(place.instance, project.id))))
            }
        }
    }

    /// Returns whether this user may read and write the hooks of a place.
    pub fn manages(&self, holder: Holder, place: Place) -> bool {
        let Holder::Member(user) = holder else { return true };
        self.roles.get(&(user, place)) >= Some(&Role::Maintainer)
    }
}
