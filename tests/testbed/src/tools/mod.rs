//! The programs that tests and the demo run: the control plane, kubectl, Helm and the judge.
//!
//! A program comes from `KUBEBUILDER_ASSETS` if it is there, and otherwise from the [`Source`] in use.

mod conda;
mod go;

use std::path::PathBuf;
use std::sync::{Once, OnceLock};

use anyhow::{Result, anyhow, bail};

pub use self::go::COMPILER_SETTINGS as GO_COMPILER_SETTINGS;
use crate::cache::say;

/// The environment variable that picks a [`Source`].
pub const SOURCE_VARIABLE: &str = "GLHOOK_TOOLS";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tool {
    Etcd,
    ApiServer,
    ControllerManager,
    Kubectl,
    Helm,
    /// kstatus and Argo CD's Lua interpreter. It is always built with Go.
    Judge,
}

#[derive(Clone, Copy)]
enum Source {
    /// Packages from conda-forge, with the oldest Kubernetes that glhook supports.
    Conda,
    /// A build of `tests/testbed/tools`, with the newest Kubernetes.
    Go,
}

impl Tool {
    /// The judge is first because every run needs it, and its build would otherwise queue behind the long ones.
    pub const ALL: [Self; 6] =
        [Self::Judge, Self::Etcd, Self::ApiServer, Self::ControllerManager, Self::Kubectl, Self::Helm];

    fn name(self) -> &'static str {
        match self {
            Self::Etcd => "etcd",
            Self::ApiServer => "kube-apiserver",
            Self::ControllerManager => "kube-controller-manager",
            Self::Kubectl => "kubectl",
            Self::Helm => "helm",
            Self::Judge => "judge",
        }
    }

    /// Installs or builds the program if the cache lacks it.
    ///
    /// A failure is remembered, so that every test of a run reports it and only the first waits for it.
    pub fn path(self) -> Result<PathBuf> {
        static PATHS: [OnceLock<Result<PathBuf, String>>; Tool::ALL.len()] = [const { OnceLock::new() }; _];
        let path = PATHS[self as usize].get_or_init(|| self.set_up().map_err(|error| format!("{error:#}")));
        path.clone().map_err(|error| anyhow!(error))
    }

    fn set_up(self) -> Result<PathBuf> {
        if let Some(asset) = self.kubebuilder_asset() {
            say(&format!("Using {} from KUBEBUILDER_ASSETS", asset.display()));
            return Ok(asset);
        }
        if self == Self::Judge {
            return go::build(self);
        }
        let source = Source::choose()?;
        source.announce_once();
        match source {
            Source::Conda => conda::install(self),
            Source::Go => go::build(self),
        }
    }

    fn kubebuilder_asset(self) -> Option<PathBuf> {
        let folder = std::path::absolute(std::env::var_os("KUBEBUILDER_ASSETS")?).ok()?;
        let asset = folder.join(self.name());
        asset.is_file().then_some(asset)
    }
}

impl Source {
    fn choose() -> Result<Self> {
        let asked = std::env::var_os(SOURCE_VARIABLE).unwrap_or_default();
        match asked.to_str() {
            Some("conda") => Ok(Self::Conda),
            Some("go") => Ok(Self::Go),
            Some("") if conda::installer().is_some() => Ok(Self::Conda),
            Some("") => Ok(Self::Go),
            _ => bail!("{SOURCE_VARIABLE} is {asked:?}; set it to conda or go, or unset it"),
        }
    }

    fn announce_once(self) {
        static ANNOUNCED: Once = Once::new();
        ANNOUNCED.call_once(|| match self {
            Self::Conda => say(&format!(
                "Using Kubernetes {} from conda-forge. {SOURCE_VARIABLE}=go builds {} instead.",
                conda::KUBERNETES_VERSION,
                go::KUBERNETES_VERSION
            )),
            Self::Go => say(&format!(
                "Using Kubernetes {}, built with Go. With micromamba, mamba or conda on PATH, the default is {} from conda-forge.",
                go::KUBERNETES_VERSION,
                conda::KUBERNETES_VERSION
            )),
        });
    }
}
