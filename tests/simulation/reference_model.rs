//! The reference model says what objects mean according to the documentation. It works on plain JSON and shares no code
//! with the operator, so that the invariants can compare the two.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use testbed::api_server::{ApiServer, Id, Object};
use testbed::gitlab::{GroupState, Parent, Project, State};

use super::accounts::{ALICE, Holder};
use super::test_env::OPERATOR_NAMESPACE;

pub const WEBHOOKS: &str = "projectwebhooks";
pub const GROUP_WEBHOOKS: &str = "groupwebhooks";
pub const SYSTEM_WEBHOOKS: &str = "systemwebhooks";
pub const ALL_WEBHOOKS: [&str; 3] = [WEBHOOKS, GROUP_WEBHOOKS, SYSTEM_WEBHOOKS];
pub const SETS: &str = "projectwebhooksets";
pub const CONNECTIONS: &str = "gitlabconnections";
pub const CLUSTER_CONNECTIONS: &str = "clustergitlabconnections";
pub const APPLICATIONS: &str = "applications";
pub const GITLAB_URL: &str = "glhook.dev/gitlab-url";
pub const KEEP_HOOK: &str = "glhook.dev/keep-hook";
pub const PROJECT_PATH: &str = "glhook.dev/project-path";
pub const SET_LABEL: &str = "glhook.dev/set";

/// Every Application names its repository on this host, which every `deployedBy` lists as a name of its GitLab.
pub const GIT_HOST: &str = "git.test";

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn namespace(object: &Value) -> &str {
    text(&object["metadata"]["namespace"])
}

pub fn subject(object: &Value) -> String {
    format!("{}/{}", namespace(object), text(&object["metadata"]["name"]))
}

/// Returns the ID of the webhook with this `namespace/name`. The workload names every GroupWebhook `g0` and every
/// SystemWebhook `i0`, so the name gives the kind.
pub fn id_of(subject: &str) -> Id {
    let (namespace, name) = subject.split_once('/').unwrap_or_default();
    let resource = match name {
        "g0" => GROUP_WEBHOOKS,
        "i0" => SYSTEM_WEBHOOKS,
        _ => WEBHOOKS,
    };
    Id::new(resource, namespace, name)
}

pub fn set_id(subject: &str) -> Id {
    let (namespace, name) = subject.split_once('/').unwrap_or_default();
    Id::new(SETS, namespace, name)
}

/// Returns the `namespace/name` of the Set whose child a webhook is named like. Only Sets have names that start with
/// `s`.
pub fn set_of(subject: &str) -> Option<&str> {
    subject.split_once('-').map(|(set, _)| set).filter(|set| set.contains("/s"))
}

/// Returns the `namespace/name` that a webhook gets when it is renamed. A second rename restores the first name.
pub fn other_name(subject: &str) -> String {
    subject.strip_suffix("-heir").map_or_else(|| format!("{subject}-heir"), String::from)
}

pub fn cluster_connection() -> Id {
    Id::new(CLUSTER_CONNECTIONS, "", "default")
}

pub fn webhooks(api: &ApiServer) -> Vec<Object> {
    ALL_WEBHOOKS.map(|resource| api.list(resource)).concat()
}

pub fn reason(object: &Value) -> &str {
    text(&object["status"]["conditions"][0]["reason"])
}

/// Returns whether the Ready message puts a refusal down to an archived group.
pub fn says_archived(object: &Value) -> bool {
    text(&object["status"]["conditions"][0]["message"]).contains("unarchive the group")
}

pub fn annotation<'a>(object: &'a Value, name: &str) -> &'a Value {
    &object["metadata"]["annotations"][name]
}

pub fn owner(object: &Value) -> &Value {
    &object["metadata"]["ownerReferences"][0]
}

pub fn children(api: &ApiServer, set: &Value) -> Vec<Object> {
    api.list(WEBHOOKS).into_iter().filter(|child| owner(child)["uid"] == set["metadata"]["uid"]).collect()
}

pub fn placements(object: &Value) -> Vec<Value> {
    serde_json::from_str(text(annotation(object, "glhook.dev/placements"))).unwrap_or_default()
}

/// Returns the path or ID of the project, group or user that a webhook or a Set names.
pub fn reference(object: &Value) -> &Value {
    let spec = &object["spec"];
    let fields = [&spec["project"], &spec["group"], &spec["projects"]["group"], &spec["projects"]["user"]];
    fields.into_iter().find(|field| !field.is_null()).unwrap_or(&Value::Null)
}

/// Returns the text that tells one edit of a Set's template from the others, given that template or a child's spec.
/// Only a Set with `canaries` has such a text.
pub fn edit_in(spec: &Value) -> &str {
    text(&spec["description"])
}

pub fn is_deployed_by(set: &Value) -> bool {
    !set["spec"]["projects"]["deployedBy"].is_null()
}

/// Returns the paths of the repositories that a namespace's Applications name.
pub fn deployed_paths(api: &ApiServer, of: &str) -> Vec<String> {
    let path = |application: &Object| {
        let (_, path) = text(&application["spec"]["source"]["repoURL"]).split_once(GIT_HOST)?;
        Some(path.trim_start_matches('/').trim_end_matches(".git").to_owned())
    };
    api.list(APPLICATIONS).iter().filter(|application| namespace(application) == of).filter_map(path).collect()
}

/// Returns where a Set last listed its projects. The annotation outlives a restore, which takes the status away.
pub fn listing(set: &Value) -> Value {
    serde_json::from_str(text(annotation(set, "glhook.dev/listing")))
        .unwrap_or_else(|_| set["status"]["listing"].clone())
}

/// Returns the kind of the connection through which a Set last listed its projects.
pub fn listed_through(set: &Value) -> Option<&'static str> {
    let connection = listing(set)["connection"].take();
    ["GitLabConnection", "ClusterGitLabConnection"].into_iter().find(|kind| text(&connection).starts_with(kind))
}

pub fn parent_on(gitlab: &State, object: &Value) -> Option<Parent> {
    if object["kind"] == "SystemWebhook" {
        return Some(Parent::Instance);
    }
    let collection = if object["kind"] == "ProjectWebhook" { "projects" } else { "groups" };
    gitlab.find(collection, reference(object).to_string().trim_matches('"'))
}

/// Returns whether the project or group is, or is below, a group in this state.
pub fn is_in_group_that_is(gitlab: &State, parent: Parent, group_state: GroupState) -> bool {
    let mut inside = Project::default();
    inside.path = gitlab.path_of(parent) + "/";
    gitlab.has_group_that_is(&inside, group_state)
}

pub fn connection_of(api: &ApiServer, object: &Value) -> Option<Object> {
    let own = || api.get(&Id::new(CONNECTIONS, namespace(object), "default"));
    let cluster_wide = || api.get(&cluster_connection());
    match text(&object["spec"]["connectionRef"]["kind"]) {
        "GitLabConnection" => own(),
        "ClusterGitLabConnection" => cluster_wide(),
        _ => own().or_else(cluster_wide),
    }
}

pub fn address(connection: &Value) -> &str {
    text(&connection["spec"]["url"])
}

/// Returns the Secret value that `source`, a `secretKeyRef` in `object`, refers to.
pub fn secret_value(api: &ApiServer, object: &Value, source: &Value) -> Option<String> {
    let (name, key) = (text(&source["secretKeyRef"]["name"]), text(&source["secretKeyRef"]["key"]));
    let secret =
        api.get(&Id::new("secrets", object["metadata"]["namespace"].as_str().unwrap_or(OPERATOR_NAMESPACE), name))?;
    String::from_utf8(BASE64_STANDARD.decode(secret["data"][key].as_str()?).ok()?).ok()
}

/// Returns the user whose API token is in the Secret of this namespace.
pub fn holder_in(api: &ApiServer, namespace: &str) -> Option<Holder> {
    let secret = api.get(&Id::new("secrets", namespace, "gitlab"))?;
    let token = BASE64_STANDARD.decode(secret["data"]["token"].as_str()?).ok()?;
    Some(Holder::of(&String::from_utf8_lossy(&token)))
}

/// Returns the user whose API token a connection has.
pub fn holder_of(api: &ApiServer, connection: &Value) -> Option<Holder> {
    holder_in(api, connection["metadata"]["namespace"].as_str().unwrap_or(OPERATOR_NAMESPACE))
}

/// Matches a path against a glob. The workload only writes globs that are whole paths or end in `*`.
fn glob_matches(glob: &Value, path: &str) -> bool {
    text(glob).split_once('*').map_or(glob == path, |(start, _)| path.starts_with(start))
}

/// Returns whether a connection lets a namespace manage hooks on a path. `None` stands for any namespace.
pub fn permits(connection: &Value, namespace: Option<&str>, path: &str, pruning: bool) -> bool {
    let covers = |grant: &Value| {
        items(&grant["namespaces"]).any(|name| namespace.is_none_or(|namespace| name == namespace))
            && if path == "/" {
                grant["allowSystemHooks"] == true
            } else {
                items(&grant["paths"]).any(|glob| glob_matches(glob, path))
            }
            && (!pruning || grant["allowPrune"] == true)
    };
    connection["kind"] == "GitLabConnection" || items(&connection["spec"]["grants"]).any(covers)
}

pub fn is_excluded(set: &Value, path: &str) -> bool {
    items(&set["spec"]["projects"]["exclude"]).any(|glob| glob_matches(glob, path))
}

/// A `Selector` says which projects of one GitLab a Set asks for, whatever a token may see and a grant may allow.
pub struct Selector<'a> {
    gitlab: &'a State,
    set: &'a Value,
    source: Source,
}

enum Source {
    /// The Set asks for the projects whose paths start with this.
    Prefix(String),
    Projects(Vec<Parent>),
}

impl<'a> Selector<'a> {
    pub fn new(api: &ApiServer, gitlab: &'a State, set: &'a Value) -> Self {
        Self::with_group(api, gitlab, set, parent_on(gitlab, set))
    }

    /// Takes `group` for the group that the Set names, if it names one.
    pub fn with_group(api: &ApiServer, gitlab: &'a State, set: &'a Value, group: Option<Parent>) -> Self {
        let projects = &set["spec"]["projects"];
        let source = if projects["all"] == true {
            Source::Prefix(String::new())
        } else if projects["user"] == ALICE.name || projects["user"] == ALICE.id {
            Source::Prefix(format!("{}/", ALICE.name))
        } else if is_deployed_by(set) {
            let paths = deployed_paths(api, namespace(set));
            Source::Projects(paths.iter().filter_map(|path| gitlab.find("projects", path)).collect())
        } else {
            group.map_or(Source::Projects(Vec::new()), |group| Source::Prefix(gitlab.path_of(group) + "/"))
        };
        Self { gitlab, set, source }
    }

    pub fn is_in_source(&self, project: &Project) -> bool {
        match &self.source {
            Source::Prefix(prefix) => project.path.starts_with(prefix),
            Source::Projects(projects) => projects.contains(&Parent::Project(project.id)),
        }
    }

    pub fn matches(&self, project: &Project) -> bool {
        self.seems_to_match(project) && !self.gitlab.has_group_that_is(project, GroupState::MarkedForDeletion)
    }

    /// Tells whether the project matches for somebody whose lookups of the groups above it are refused.
    pub fn seems_to_match(&self, project: &Project) -> bool {
        self.is_in_source(project) && !is_excluded(self.set, &project.path) && !self.gitlab.is_archived(project)
    }
}

pub fn child_url(set: &Value, project: &Project) -> String {
    let template = text(&set["spec"]["template"]["spec"]["url"]);
    template.replace("$(project.path)", &project.path).replace("$(project.name)", &project.name)
}

/// `ObjectVersions` gives the versions that objects have had since the round began. An operator whose watch lags may
/// act on any of them.
pub struct ObjectVersions<'a> {
    pub api: &'a ApiServer,
    pub since: u64,
}

impl ObjectVersions<'_> {
    /// Returns the object's versions, oldest first. The list is never empty, and has `None` where the object did not
    /// exist.
    pub fn of(&self, id: &Id) -> Vec<Option<Object>> {
        let changes: Vec<_> = self.api.changes_after(self.since).iter().filter(|change| change.id == *id).collect();
        let at_round_start = changes.first().map_or_else(|| self.api.get(id), |first| first.before.clone());
        [at_round_start].into_iter().chain(changes.iter().map(|change| change.after.clone())).collect()
    }

    pub fn of_all(&self, resource: &str) -> Vec<Object> {
        let changes = self.api.changes_after(self.since).iter().filter(|change| change.id.resource == resource);
        changes.filter_map(|change| change.before.clone()).chain(self.api.list(resource)).collect()
    }

    /// Returns each address that the connection of a webhook or a Set may have had, fallbacks included.
    pub fn addresses_of(&self, object: &Value) -> Vec<String> {
        let own = self.of(&Id::new(CONNECTIONS, namespace(object), "default"));
        let connections = match text(&object["spec"]["connectionRef"]["kind"]) {
            "ClusterGitLabConnection" => self.of(&cluster_connection()),
            "" if own.contains(&None) => [own, self.of(&cluster_connection())].concat(),
            _ => own,
        };
        connections.iter().flatten().map(|connection| address(connection).to_owned()).collect()
    }

    /// Returns the object as it was when the round began, if it has existed ever since and `aspect` has not changed.
    pub fn unchanged<T: PartialEq>(&self, id: &Id, aspect: impl Fn(&Value) -> T) -> Option<Object> {
        let versions: Vec<_> = self.of(id).into_iter().collect::<Option<_>>()?;
        versions.iter().all(|version| aspect(version) == aspect(&versions[0])).then(|| versions[0].clone())
    }
}
