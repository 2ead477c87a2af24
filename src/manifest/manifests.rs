//! What the input holds that concerns glhook.

use std::collections::BTreeMap;

use secrecy::SecretString;

use super::error::{Location, ManifestError};
use super::secrets::{Secrets, ValueError};
use crate::api::{self, GitOpsKind, KeyRef, Kind, ValueRef};
use crate::engine::gitops::GitOpsSummary;

pub struct Resource<Spec> {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    /// The annotation of that name.
    pub imported_from: Option<String>,
    pub spec: Spec,
    pub location: Location,
}

#[derive(Default)]
pub struct Manifests {
    pub webhooks: Vec<Resource<api::WebhookSpec>>,
    pub sets: Vec<Resource<api::ProjectWebhookSetSpec>>,
    pub connections: Vec<Resource<api::ClusterGitLabConnectionSpec>>,
    /// What was skipped, and may have been meant for glhook.
    pub doubts: Vec<ManifestError>,
    pub secrets: Secrets,
    /// By namespace and name.
    pub(super) config_maps: BTreeMap<(String, String), BTreeMap<String, String>>,
    /// By kind and namespace, each with its name.
    pub(super) gitops: BTreeMap<(GitOpsKind, String), Vec<(String, GitOpsSummary)>>,
}

impl Manifests {
    pub fn value(&self, namespace: &str, reference: ValueRef) -> Result<SecretString, ValueError> {
        let wanted = match reference {
            ValueRef::Secret(key) => return self.secrets.value(namespace, key),
            ValueRef::ConfigMap(key) => return self.config_map_value(namespace, key),
            ValueRef::Receiver(name) => name,
        };
        let named = self.gitops(GitOpsKind::Receiver, namespace).iter().filter(|(name, _)| name == wanted);
        named.rev().find_map(|(_, receiver)| receiver.receiver_path.clone()).ok_or_else(|| {
            ValueError::Absent(format!(
                "Receiver {namespace}/{wanted} is not in the input with its status.webhookPath; add the output of \
                 `kubectl get receiver {wanted} -n {namespace} -o yaml` with -f"
            ))
        })
    }

    fn config_map_value(&self, namespace: &str, KeyRef { name, key }: &KeyRef) -> Result<SecretString, ValueError> {
        let what = format!("key {key} of ConfigMap {namespace}/{name} is not in the input");
        let values = self.config_maps.get(&(namespace.into(), name.clone()));
        let values = values.ok_or_else(|| ValueError::Absent(format!("{what}; add the ConfigMap with -f")))?;
        let value = values
            .get(key)
            .ok_or_else(|| ValueError::Faulty(format!("{what}; add it there, as a string under data")))?;
        Ok(value.as_str().into())
    }

    pub fn refers_to(&self, key: &KeyRef) -> bool {
        let of_sets = self.sets.iter().map(|set| &set.spec.template.spec);
        let settings = self.webhooks.iter().map(|webhook| &webhook.spec.settings).chain(of_sets);
        settings.flat_map(|settings| settings.references()).any(|reference| reference == ValueRef::Secret(key))
    }

    pub fn gitops(&self, kind: GitOpsKind, namespace: &str) -> &[(String, GitOpsSummary)] {
        self.gitops.get(&(kind, namespace.into())).map_or(&[], Vec::as_slice)
    }
}
