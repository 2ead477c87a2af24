//! [`Manifests`] is the result of reading the input files: glhook's resources, and the Secrets, ConfigMaps and GitOps
//! objects that they can refer to. The command line looks objects up here where the operator would ask the cluster.

use std::collections::BTreeMap;

use secrecy::SecretString;

use super::error::{Location, ManifestError};
use super::secrets::{Secrets, ValueError};
use crate::api::{self, GitOpsKind, KeyRef, Kind, ValueRef};
use crate::engine::argocd_flux_objects::GitOpsSummary;

/// A `Resource` is one glhook object from the input files, after validation and with its defaults filled in.
pub struct Resource<Spec> {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    /// This field holds the value of the `glhook.dev/imported-from` annotation, which names the hook in GitLab that the
    /// manifest was imported from.
    pub imported_from: Option<String>,
    pub spec: Spec,
    pub location: Location,
}

/// `Manifests` holds every object of the input files that concerns glhook.
#[derive(Default)]
pub struct Manifests {
    pub webhooks: Vec<Resource<api::WebhookSpec>>,
    pub sets: Vec<Resource<api::ProjectWebhookSetSpec>>,
    /// Both kinds of connection are read with the spec type of a `ClusterGitLabConnection`. A `GitLabConnection` just
    /// has no `grants`, the list of namespaces that may use the connection.
    pub connections: Vec<Resource<api::ClusterGitLabConnectionSpec>>,
    /// The position of each connection in `connections` is stored under its [`connection_key`].
    connection_positions: BTreeMap<(Kind, String, String), usize>,
    /// Each of these warnings names a document or a broken symbolic link that was skipped, although it may have been
    /// meant for glhook.
    pub warnings: Vec<ManifestError>,
    pub secrets: Secrets,
    /// The `data` of each ConfigMap is stored under the ConfigMap's namespace and name.
    pub(super) config_maps: BTreeMap<(String, String), BTreeMap<String, String>>,
    /// Argo CD and Flux objects are grouped by kind and namespace. Each entry is an object's name and a summary with
    /// its labels, and its repositories or webhook path.
    pub(super) gitops: BTreeMap<(GitOpsKind, String), Vec<(String, GitOpsSummary)>>,
    /// What follows `/hook/` in the webhook path of each Flux Receiver is stored under its namespace and name.
    receiver_paths: BTreeMap<(String, String), SecretString>,
}

fn connection_key(kind: Kind, namespace: &str, name: &str) -> (Kind, String, String) {
    let namespace = if kind == Kind::ClusterGitLabConnection { "" } else { namespace };
    (kind, namespace.into(), name.into())
}

impl Manifests {
    pub(super) fn add_connection(&mut self, connection: Resource<api::ClusterGitLabConnectionSpec>) {
        let key = connection_key(connection.kind, &connection.namespace, &connection.name);
        self.connection_positions.entry(key).or_insert(self.connections.len());
        self.connections.push(connection);
    }

    /// Adds an Argo CD or Flux object. The input can hold one Receiver twice, such as from Git without a status and from
    /// the cluster with one, so the last copy that has a path wins.
    pub(super) fn add_gitops(&mut self, kind: GitOpsKind, namespace: String, name: String, summary: GitOpsSummary) {
        if kind == GitOpsKind::Receiver
            && let Some(path) = &summary.receiver_path
        {
            self.receiver_paths.insert((namespace.clone(), name.clone()), path.clone());
        }
        self.gitops.entry((kind, namespace)).or_default().push((name, summary));
    }

    /// Returns the connection of this kind and name that an object in `namespace` can refer to.
    pub fn connection(
        &self,
        kind: Kind,
        namespace: &str,
        name: &str,
    ) -> Option<&Resource<api::ClusterGitLabConnectionSpec>> {
        self.connections.get(*self.connection_positions.get(&connection_key(kind, namespace, name))?)
    }

    /// Returns the value that a spec in `namespace` takes from a Secret, a ConfigMap or a Flux Receiver.
    pub fn value(&self, namespace: &str, reference: ValueRef) -> Result<SecretString, ValueError> {
        match reference {
            ValueRef::Secret(key) => self.secrets.value(namespace, key),
            ValueRef::ConfigMap(key) => self.config_map_value(namespace, key),
            ValueRef::Receiver(name) => self.receiver_path(namespace, name),
        }
    }

    fn config_map_value(&self, namespace: &str, KeyRef { name, key }: &KeyRef) -> Result<SecretString, ValueError> {
        let not_found = format!("key {key} of ConfigMap {namespace}/{name} is not in the input");
        let Some(values) = self.config_maps.get(&(namespace.into(), name.clone())) else {
            return Err(ValueError::Absent(format!("{not_found}; add the ConfigMap with -f")));
        };
        match values.get(key) {
            Some(value) => Ok(value.as_str().into()),
            None => Err(ValueError::Invalid(format!("{not_found}; add it there, as a string under data"))),
        }
    }

    fn receiver_path(&self, namespace: &str, wanted: &str) -> Result<SecretString, ValueError> {
        let path = self.receiver_paths.get(&(namespace.into(), wanted.into())).cloned();
        path.ok_or_else(|| {
            ValueError::Absent(format!(
                "Receiver {namespace}/{wanted} is not in the input with its status.webhookPath; add the output of \
                 `kubectl get receiver {wanted} -n {namespace} -o yaml` with -f"
            ))
        })
    }

    /// Tells whether any webhook, or the template of any Set, takes a value from the given key of a Secret.
    pub fn refers_to(&self, key: &KeyRef) -> bool {
        let of_webhooks = self.webhooks.iter().map(|webhook| &webhook.spec.settings);
        let of_sets = self.sets.iter().map(|set| &set.spec.template.spec);
        let mut references = of_webhooks.chain(of_sets).flat_map(|settings| settings.references());
        references.any(|reference| reference == ValueRef::Secret(key))
    }

    /// Returns the name and summary of each Argo CD or Flux object of one kind in a namespace, in the input's order. A
    /// summary has the object's labels, and its repositories or webhook path.
    pub fn gitops(&self, kind: GitOpsKind, namespace: &str) -> &[(String, GitOpsSummary)] {
        self.gitops.get(&(kind, namespace.into())).map_or(&[], Vec::as_slice)
    }
}
