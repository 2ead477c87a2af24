//! The kinds of Argo CD and Flux that a resource can refer to.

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
    /// Of a document in any version.
    pub fn of(api_version: &str, kind: &str) -> Option<Self> {
        let (group, _) = api_version.split_once('/')?;
        kind.parse().ok().filter(|kind: &Self| kind.resource().group == group)
    }

    pub fn resource(self) -> ApiResource {
        let (group, version, plural) = match self {
            Self::Application => ("argoproj.io", "v1alpha1", "applications"),
            Self::GitRepository => ("source.toolkit.fluxcd.io", "v1", "gitrepositories"),
            Self::Receiver => ("notification.toolkit.fluxcd.io", "v1", "receivers"),
        };
        ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(group, version, self.into()), plural)
    }

    /// What installs its CRD.
    pub fn product(self) -> &'static str {
        match self {
            Self::Application => "Argo CD",
            Self::GitRepository => "Flux's source-controller",
            Self::Receiver => "Flux's notification-controller",
        }
    }
}
