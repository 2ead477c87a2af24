//! What all the scenarios of a run share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use testbed::cluster::Cluster;
use testbed::kubernetes::Kubernetes;

use super::gitlab::{GitLab, text_of};
use super::project::mark_of;
use super::receiver::Receiver;

pub struct Environment {
    /// This random name is the path of the run's group, and glhook's owner ID.
    pub name: String,
    pub gitlab: GitLab,
    pub version: String,
    /// The release is the major and the minor number of the version.
    pub release: (u32, u32),
    pub is_licensed: bool,
    pub receiver: Receiver,
    pub glhook: PathBuf,
    pub drain_period: Duration,
    pub cluster: Cluster,
    pub kube: Kubernetes,
    /// A scenario holds this while its slow receiver keeps GitLab's queue behind.
    pub slow_queue: tokio::sync::Mutex<()>,
}

impl Environment {
    /// Builds glhook and starts a control plane. It only reads from GitLab.
    pub async fn start(name: String, gitlab: GitLab, receiver: Receiver, drain_period: Duration) -> Result<Self> {
        let about = gitlab.get("version").await?;
        let version = text_of(&about, "version")?;
        let release = release_of(&version).with_context(|| format!("cannot read GitLab's version {version:?}"))?;
        // The Community Edition has no such route, and an Enterprise Edition with no licence answers `null`.
        let is_licensed = about["enterprise"] == true && gitlab.get("license").await?["expired"] == false;
        let glhook = crate::cargo::build_glhook("dev")?;
        let cluster = Cluster::with_glhook()?;
        let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
        let slow_queue = Default::default();
        Ok(Self {
            name,
            gitlab,
            version,
            release,
            is_licensed,
            receiver,
            glhook,
            drain_period,
            cluster,
            kube,
            slow_queue,
        })
    }

    /// Returns the system hooks whose mark names this run as their owner.
    pub async fn own_system_hooks(&self) -> Result<Vec<Value>> {
        let owner = format!(" owner={} ", self.name);
        let mut hooks = self.gitlab.list("hooks").await?;
        hooks.retain(|hook| mark_of(hook).is_some_and(|mark| mark.contains(&owner)));
        Ok(hooks)
    }
}

fn release_of(version: &str) -> Option<(u32, u32)> {
    let mut numbers = version.split('.');
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}
