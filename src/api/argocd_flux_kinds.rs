//! This file lists the kinds of Argo CD and Flux objects that glhook reads. A Set can take its projects from
//! Applications or GitRepositories, and a webhook can take a part of its URL from a Receiver.

use kube::core::{ApiResource, GroupVersionKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Deserialize,
    Serialize,
    JsonSchema,
    Display,
    EnumString,
    IntoStaticStr,
)]
pub enum GitOpsKind {
    Application,
    GitRepository,
    Receiver,
}

impl GitOpsKind {
    /// Returns the Argo CD or Flux kind that a document with this `apiVersion` and `kind` has, if any. The API group
    /// must match, and the version is ignored.
    pub fn from_type_meta(api_version: &str, kind: &str) -> Option<Self> {
        let (group, _) = api_version.split_once('/')?;
        let kind: Self = kind.parse().ok()?;
        (kind.resource().group == group).then_some(kind)
    }

    pub fn resource(self) -> ApiResource {
        let (group, version, plural) = match self {
            Self::Application => ("argoproj.io", "v1alpha1", "applications"),
            Self::GitRepository => ("source.toolkit.fluxcd.io", "v1", "gitrepositories"),
            Self::Receiver => ("notification.toolkit.fluxcd.io", "v1", "receivers"),
        };
        ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(group, version, self.into()), plural)
    }

    /// Returns the name of the product that installs this kind's CRD, for the message that says the CRD is missing.
    pub fn product(self) -> &'static str {
        match self {
            Self::Application => "Argo CD",
            Self::GitRepository => "Flux's source-controller",
            Self::Receiver => "Flux's notification-controller",
        }
    }
}
