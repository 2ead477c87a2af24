//! This module follows what people have asked for: which projects each Set selects, and where each path has led. It is
//! brought up to date after everything that a person does, and takes nothing from the operator but the settled state in
//! which a round begins.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use testbed::api_server::{ApiServer, Id, Object, is_deleting};
use testbed::gitlab::{GitLab, GroupState, Parent, Project, State};

use super::accounts::{Accounts, Holder, Place};
use super::reference_model::*;
use super::test_env::{NAMESPACES, OPERATOR_NAMESPACE, PROJECTS, TEAM_PATHS, instance_at, is_retired, object_of};

/// `Intent` holds what has been asked for at any time in the run, and in `round` what has held since the round began.
#[derive(Default)]
pub struct Intent {
    /// Each of these paths has led to the place beside it, be it through a redirect.
    destinations: BTreeSet<(&'static str, Place)>,
    /// For each project, these are the paths that it has had.
    paths: BTreeMap<Place, BTreeSet<String>>,
    /// For each GitLab and path, this is the group that had the path last.
    last_groups: BTreeMap<(usize, &'static str), Parent>,
    /// For each Set's `namespace/name`, these are the projects that it has selected, on either GitLab.
    selected: BTreeMap<String, BTreeSet<Place>>,
    /// For each namespace, these are the paths that its Applications have named.
    deployed: BTreeMap<String, BTreeSet<String>>,
    /// A person, and no Set, has made an object under each of these children's names.
    pub made_by_hand: BTreeSet<String>,
    pub round: Round,
}

#[derive(Default)]
pub struct Round {
    /// These Sets existed when the round began.
    pub sets: BTreeMap<String, SetIntent>,
    /// These hooks, each given by its GitLab and its ID, were in use when the round began.
    pub first_hooks: BTreeSet<(usize, u64)>,
    /// These webhooks were Ready when the round began, each with its hook at this place.
    pub homes: BTreeMap<String, Place>,
    pub deleted_by_hand: BTreeSet<String>,
    /// These are the versions that the Sets' selectors have had. An operator whose watch lags may act on any of them.
    selectors: Vec<Object>,
    /// For each namespace, these users have had a token in its Secret.
    holders: BTreeMap<&'static str, BTreeSet<Holder>>,
    managed: BTreeSet<(Holder, Place)>,
    unmanaged: BTreeSet<(Holder, Place)>,
    paths: BTreeMap<Place, BTreeSet<String>>,
    marked_for_deletion: BTreeSet<Place>,
    cluster_addresses: BTreeSet<String>,
}

pub struct SetIntent {
    pub at_round_start: Object,
    /// The Set has selected these projects at every moment of the round. A project that is hidden from a token is still
    /// selected, and so is one in a group whose old path leads nowhere.
    pub selected_throughout: BTreeSet<Place>,
    /// People have sent the Set to these addresses, in this order. A fallback sends it nowhere.
    pub addresses: Vec<String>,
}

impl Intent {
    /// Starts a round from the settled state of the last.
    pub fn begin_round(&mut self, api: &ApiServer, gitlabs: &[GitLab; 2], accounts: &Accounts) {
        self.round = Round::default();
        let mut projects = BTreeSet::new();
        for (instance, gitlab) in gitlabs.iter().enumerate() {
            let gitlab = gitlab.state();
            projects.extend(gitlab.all_projects().map(|project| Place::project(instance, project.id)));
            for hook in gitlab.all_hooks().filter(|hook| !is_retired(hook)) {
                let Some(subject) = object_of(hook) else { continue };
                self.round.first_hooks.insert((instance, hook.id));
                if api.get(&id_of(subject)).is_some_and(|object| is_ready_with(&object, instance, hook.id)) {
                    self.round.homes.insert(subject.into(), Place { instance, parent: hook.parent });
                }
            }
        }
        for set in api.list(SETS) {
            let addresses = Vec::from_iter(listing(&set)["gitlabUrl"].as_str().map(String::from));
            let intent = SetIntent { at_round_start: set.clone(), selected_throughout: projects.clone(), addresses };
            self.round.sets.insert(subject(&set), intent);
        }
        self.observe(api, gitlabs, accounts);
    }

    /// Takes in the present state of the cluster and of both GitLabs.
    pub fn observe(&mut self, api: &ApiServer, gitlabs: &[GitLab; 2], accounts: &Accounts) {
        self.observe_cluster(api);
        for (instance, gitlab) in gitlabs.iter().enumerate() {
            let gitlab = gitlab.state();
            self.observe_paths(instance, &gitlab);
            self.round.observe_projects(instance, &gitlab, accounts);
            self.observe_selections(api, instance, &gitlab);
        }
    }

    fn observe_cluster(&mut self, api: &ApiServer) {
        let round = &mut self.round;
        for name in NAMESPACES.into_iter().chain([OPERATOR_NAMESPACE]) {
            round.holders.entry(name).or_default().extend(holder_in(api, name));
            self.deployed.entry(name.into()).or_default().extend(deployed_paths(api, name));
        }
        round.cluster_addresses.extend(api.get(&cluster_connection()).map(|connection| address(&connection).into()));
        for set in api.list(SETS) {
            let is_same = |known: &Object| {
                known["metadata"]["uid"] == set["metadata"]["uid"]
                    && known["spec"]["projects"] == set["spec"]["projects"]
            };
            if !round.selectors.iter().any(is_same) {
                round.selectors.push(set);
            }
        }
        for intent in round.sets.values_mut() {
            let Some(set) = api.get(&Id::of(&intent.at_round_start)) else { continue };
            let Some(connection) = connection_of(api, &set) else { continue };
            let has_fallen_back = listed_through(&intent.at_round_start) == Some("GitLabConnection")
                && set["spec"]["connectionRef"]["kind"].is_null()
                && connection["kind"] == "ClusterGitLabConnection";
            // Once the cluster's connection has been edited too, the Set may be following that edit.
            let is_sent = !has_fallen_back || round.cluster_addresses.len() > 1;
            if is_sent && intent.addresses.last().is_none_or(|last| last != address(&connection)) {
                intent.addresses.push(address(&connection).into());
            }
        }
    }

    fn observe_paths(&mut self, instance: usize, gitlab: &State) {
        for project in gitlab.all_projects() {
            self.paths.entry(Place::project(instance, project.id)).or_default().insert(project.path.clone());
        }
        for path in PROJECTS {
            self.destinations.extend(gitlab.find("projects", path).map(|parent| (path, Place { instance, parent })));
        }
        for path in TEAM_PATHS.into_iter().chain(["acme"]) {
            let Some(parent) = gitlab.find("groups", path) else { continue };
            self.destinations.insert((path, Place { instance, parent }));
            self.last_groups.insert((instance, path), parent);
        }
    }

    fn observe_selections(&mut self, api: &ApiServer, instance: usize, gitlab: &State) {
        let select = |set: &Value, test: fn(&Selector, &Project) -> bool| {
            let last_group = self.last_groups.iter().find(|(key, _)| **key == (instance, text(reference(set))));
            let group = last_group.map(|(_, group)| *group).or_else(|| parent_on(gitlab, set));
            let selector = Selector::with_group(api, gitlab, set, group);
            let projects = gitlab.all_projects().filter(|project| test(&selector, project));
            BTreeSet::from_iter(projects.map(|project| Place::project(instance, project.id)))
        };
        for set in &self.round.selectors {
            self.selected
                .entry(subject(set))
                .or_default()
                .extend(select(set, |selector, project| selector.seems_to_match(project)));
        }
        for intent in self.round.sets.values_mut() {
            let set = api.get(&Id::of(&intent.at_round_start)).filter(|set| is_staying(api, set));
            let selected =
                set.map(|set| select(&set, |selector, project| selector.matches(project))).unwrap_or_default();
            intent.selected_throughout.retain(|place| place.instance != instance || selected.contains(place));
        }
    }

    /// Returns whether the path or ID in a spec has ever led to this place.
    pub fn has_led_to(&self, reference: &Value, place: Place) -> bool {
        match place.parent {
            Parent::Instance => reference.is_null(),
            Parent::Project(id) | Parent::Group(id) => {
                *reference == id || self.destinations.iter().any(|(path, to)| reference == path && *to == place)
            }
        }
    }

    pub fn has_had_path(&self, project: Place, path: &str) -> bool {
        self.paths.get(&project).is_some_and(|paths| paths.contains(path))
    }

    /// Returns whether the Set with this `namespace/name` has ever selected a project.
    pub fn has_selected(&self, set: &str, place: Place) -> bool {
        self.selected.get(set).is_some_and(|selected| selected.contains(&place))
    }

    /// Returns whether an Application of the namespace has ever named a path that has ever led to a project.
    pub fn has_deployed(&self, namespace: &str, place: Place) -> bool {
        let mut paths = self.deployed.get(namespace).into_iter().flatten();
        paths.any(|path| self.has_led_to(&path.as_str().into(), place))
    }
}

impl Round {
    fn observe_projects(&mut self, instance: usize, gitlab: &State, accounts: &Accounts) {
        for project in gitlab.all_projects() {
            let place = Place::project(instance, project.id);
            self.paths.entry(place).or_default().insert(project.path.clone());
            if gitlab.has_group_that_is(project, GroupState::MarkedForDeletion) {
                self.marked_for_deletion.insert(place);
            }
            for holder in Holder::ALL {
                let record = if accounts.manages(holder, place) { &mut self.managed } else { &mut self.unmanaged };
                record.insert((holder, place));
            }
        }
    }

    fn holders_in(&self, namespace: &str) -> impl Iterator<Item = Holder> {
        self.holders.get(namespace).into_iter().flatten().copied()
    }

    pub fn has_had_a_token(&self, namespace: &str) -> bool {
        self.holders_in(namespace).next().is_some()
    }

    /// Returns whether the namespace's Secret has held an administrator's token, and no other.
    pub fn has_only_had_an_administrator(&self, namespace: &str) -> bool {
        self.holders_in(namespace).eq([Holder::Administrator])
    }

    /// Returns whether some token in this namespace's Secret could manage the project at some time.
    pub fn was_ever_managed_from(&self, namespace: &str, place: Place) -> bool {
        self.holders_in(namespace).any(|holder| self.managed.contains(&(holder, place)))
    }

    /// Returns whether every token that the namespace may have used could always manage the project.
    pub fn was_always_managed_from(&self, namespace: &str, place: Place) -> bool {
        let mut holders = self.holders_in(namespace).chain(self.holders_in(OPERATOR_NAMESPACE));
        holders.all(|holder| !self.unmanaged.contains(&(holder, place)))
    }

    pub fn has_kept_its_path(&self, place: Place) -> bool {
        self.paths.get(&place).is_some_and(|paths| paths.len() == 1)
    }

    pub fn was_marked_for_deletion(&self, place: Place) -> bool {
        self.marked_for_deletion.contains(&place)
    }
}

fn is_ready_with(webhook: &Value, instance: usize, hook: u64) -> bool {
    let status = &webhook["status"];
    let is_its_hook = status["hookId"] == hook && instance_at(text(&status["placement"]["gitlabUrl"])) == instance;
    reason(webhook) == "Synced" && is_its_hook
}

/// Returns whether nobody has deleted the Set or its namespace.
fn is_staying(api: &ApiServer, set: &Value) -> bool {
    let home = api.get(&Id::new("namespaces", "", namespace(set)));
    !is_deleting(set) && home.is_some_and(|home| !is_deleting(&home))
}
