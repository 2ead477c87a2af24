//! The reference model says what objects mean according to the documentation. It works on plain JSON and shares no code
//! with the operator, so that the invariants can compare the two.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use testbed::api_server::{ApiServer, Id, Object};
use testbed::gitlab::{GroupState, Parent, Project, State};

use super::test_env::OPERATOR_NAMESPACE;

pub const WEBHOOKS: &str = "projectwebhooks";
pub const GROUP_WEBHOOKS: &str = "groupwebhooks";
pub const SYSTEM_WEBHOOKS: &str = "systemwebhooks";
pub const ALL_WEBHOOKS: [&str; 3] = [WEBHOOKS, GROUP_WEBHOOKS, SYSTEM_WEBHOOKS];
pub const SETS: &str = "projectwebhooksets";
pub const CONNECTIONS: &str = "gitlabconnections";
pub const CLUSTER_CONNECTIONS: &str = "clustergitlabconnections";
pub const PROJECT_PATH: &str = "glhook.dev/project-path";
pub const SET_LABEL: &str = "glhook.dev/set";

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

/// Returns the path or ID of the project or group that a webhook or a Set names.
pub fn reference(object: &Value) -> &Value {
    let spec = &object["spec"];
    [&spec["project"], &spec["group"]].into_iter().find(|one| !one.is_null()).unwrap_or(&spec["projects"]["group"])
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

pub fn set_matches(gitlab: &State, set: &Value, project: &Project) -> bool {
    let is_in = |group| project.path.starts_with(&(gitlab.path_of(group) + "/"));
    let is_excluded = items(&set["spec"]["projects"]["exclude"]).any(|glob| glob_matches(glob, &project.path));
    let is_active = !gitlab.is_archived(project) && !gitlab.has_group_that_is(project, GroupState::MarkedForDeletion);
    (set["spec"]["projects"]["all"] == true || parent_on(gitlab, set).is_some_and(is_in)) && !is_excluded && is_active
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

    /// Returns the object as it was when the round began, if it has existed ever since and `aspect` has not changed.
    pub fn unchanged<T: PartialEq>(&self, id: &Id, aspect: impl Fn(&Value) -> T) -> Option<Object> {
        let versions: Vec<_> = self.of(id).into_iter().collect::<Option<_>>()?;
        versions.iter().all(|version| aspect(version) == aspect(&versions[0])).then(|| versions[0].clone())
    }
}
