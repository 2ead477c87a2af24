//! The Go programs that tests need, built once into the user's cache folder.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::cache::{cache_folder, made_once};
use crate::in_repo;

const MODULE: &str = "tests/testbed/tools";
const MODULE_FILES: [&str; 4] = ["go.mod", "go.sum", "etcd/main.go", "judge/main.go"];

#[derive(Clone, Copy, Debug)]
pub enum Tool {
    Etcd,
    ApiServer,
    ControllerManager,
    Kubectl,
    Helm,
    /// kstatus and Argo CD's Lua interpreter.
    Judge,
}

impl Tool {
    /// The Go package, and about how many minutes it takes from empty caches on two cores.
    fn source(self) -> (&'static str, u32) {
        match self {
            Self::Etcd => ("./etcd", 2),
            Self::ApiServer => ("k8s.io/kubernetes/cmd/kube-apiserver", 9),
            Self::ControllerManager => ("k8s.io/kubernetes/cmd/kube-controller-manager", 3),
            Self::Kubectl => ("k8s.io/kubernetes/cmd/kubectl", 1),
            Self::Helm => ("helm.sh/helm/v4/cmd/helm", 2),
            Self::Judge => ("./judge", 1),
        }
    }

    /// The program from `KUBEBUILDER_ASSETS` or the cache, built first if it is in neither.
    pub fn path(self) -> Result<PathBuf> {
        let (package, minutes) = self.source();
        let name = package.rsplit('/').next().unwrap_or(package);
        let asset = std::env::var_os("KUBEBUILDER_ASSETS").map(|folder| PathBuf::from(folder).join(name));
        if let Some(asset) = asset.filter(|asset| asset.is_file()) {
            return Ok(asset);
        }
        made_once(&cache_folder(MODULE, &MODULE_FILES)?, name, minutes, |output| build(package, output))
    }
}

fn build(package: &str, output: &Path) -> Result<()> {
    let version =
        ["gitVersion=v1.37.2", "gitMajor=1", "gitMinor=37"].map(|v| format!("-X k8s.io/component-base/version.{v}"));
    let built = Command::new("go")
        .args(["build", "-buildvcs=false", "-ldflags", &format!("-s -w {}", version.join(" ")), "-o"])
        .arg(output)
        .arg(package)
        .current_dir(in_repo(MODULE))
        .env("CGO_ENABLED", "0")
        .stdin(Stdio::null())
        .output()
        .context(
            "cannot run `go`: install Go 1.26 or later (https://go.dev/doc/install), which builds the control plane",
        )?;
    ensure!(built.status.success(), "go build {package} failed:\n{}", String::from_utf8_lossy(&built.stderr));
    Ok(())
}
