//! The Kubernetes API on plain JSON, in one namespace.

use std::path::Path;

use anyhow::{Context, Result};
use kube::api::{Api, ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams};
use kube::config::{Config, Kubeconfig};
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Kubernetes {
    client: kube::Client,
    pub namespace: String,
}

fn api_resource(kind: &str) -> ApiResource {
    let (group, version) = match kind {
        "Secret" | "ConfigMap" | "Namespace" | "Event" | "Pod" => ("", "v1"),
        "Deployment" => ("apps", "v1"),
        "Lease" => ("coordination.k8s.io", "v1"),
        "CustomResourceDefinition" => ("apiextensions.k8s.io", "v1"),
        "Application" | "AppProject" => ("argoproj.io", "v1alpha1"),
        "GitRepository" | "HelmChart" => ("source.toolkit.fluxcd.io", "v1"),
        "Kustomization" => ("kustomize.toolkit.fluxcd.io", "v1"),
        "HelmRelease" => ("helm.toolkit.fluxcd.io", "v2"),
        "Receiver" => ("notification.toolkit.fluxcd.io", "v1"),
        _ => ("glhook.dev", "v1alpha1"),
    };
    ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind))
}

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": api_resource(kind).api_version, "kind": kind, "metadata": {"name": name}, "spec": spec})
}

pub fn secret(name: &str, values: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values})
}

pub fn secret_ref(name: &str, key: &str) -> Value {
    json!({"secretKeyRef": {"name": name, "key": key}})
}

impl Kubernetes {
    pub async fn connect(kubeconfig: &Path, namespace: &str) -> Result<Self> {
        crate::install_crypto();
        let config = Config::from_custom_kubeconfig(Kubeconfig::read_from(kubeconfig)?, &Default::default()).await?;
        Ok(Self { client: config.try_into()?, namespace: namespace.into() })
    }

    /// Creates a namespace and works in it.
    pub async fn create_namespace(&self, name: &str) -> Result<Self> {
        self.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}})).await?;
        Ok(Self { client: self.client.clone(), namespace: name.into() })
    }

    pub fn api(&self, kind: &str) -> Api<DynamicObject> {
        let resource = api_resource(kind);
        match kind {
            "Namespace" | "CustomResourceDefinition" | "ClusterGitLabConnection" => {
                Api::all_with(self.client.clone(), &resource)
            }
            _ => Api::namespaced_with(self.client.clone(), &self.namespace, &resource),
        }
    }

    /// Server-side apply.
    pub async fn apply(&self, object: &Value) -> Result<()> {
        let kind = object["kind"].as_str().context("no kind")?;
        let name = object["metadata"]["name"].as_str().context("no name")?;
        self.api(kind).patch(name, &PatchParams::apply("testbed").force(), &Patch::Apply(object)).await?;
        Ok(())
    }

    /// Installs a CRD that takes anything, in place of Argo CD's or Flux's, and waits until it is served.
    pub async fn install_stub_crd(&self, kind: &str) -> Result<()> {
        let ApiResource { group, version, plural, .. } = api_resource(kind);
        let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
        let version =
            json!({"name": version, "served": true, "storage": true, "schema": schema, "subresources": {"status": {}}});
        let spec = json!({"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}, "versions": [version]});
        self.apply(&resource("CustomResourceDefinition", &format!("{plural}.{group}"), spec)).await?;
        crate::wait_for(std::time::Duration::from_secs(60), async || self.list(kind).await).await.map(drop)
    }

    /// A GitLabConnection, and a Secret of the same name with its token.
    pub async fn add_connection(&self, name: &str, url: &str, token: &str, requests_per_second: u32) -> Result<()> {
        self.apply(&secret(name, json!({"token": token}))).await?;
        let spec = json!({"url": url, "token": secret_ref(name, "token"), "requestsPerSecond": requests_per_second});
        self.apply(&resource("GitLabConnection", name, spec)).await
    }

    pub async fn get(&self, kind: &str, name: &str) -> Result<Option<Value>> {
        Ok(self.api(kind).get_opt(name).await?.map(serde_json::to_value).transpose()?)
    }

    pub async fn list(&self, kind: &str) -> Result<Vec<Value>> {
        let objects = self.api(kind).list(&ListParams::default()).await?;
        Ok(objects.into_iter().map(serde_json::to_value).collect::<Result<_, _>>()?)
    }

    /// A JSON merge patch.
    pub async fn patch(&self, kind: &str, name: &str, patch: Value) -> Result<()> {
        self.api(kind).patch(name, &PatchParams::default(), &Patch::Merge(patch)).await?;
        Ok(())
    }

    pub async fn patch_status(&self, kind: &str, name: &str, status: Value) -> Result<()> {
        self.api(kind).patch_status(name, &PatchParams::default(), &Patch::Merge(json!({"status": status}))).await?;
        Ok(())
    }

    pub async fn delete(&self, kind: &str, name: &str) -> Result<()> {
        self.api(kind).delete(name, &Default::default()).await?;
        Ok(())
    }
}
