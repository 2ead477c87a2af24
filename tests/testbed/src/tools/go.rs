//! Building programs from the Go module in `tests/testbed/tools`.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Tool;
use crate::process::{Process, find_on_path};
use crate::{cache, in_repo};

/// This must be the version of `k8s.io/kubernetes` in the module's `go.mod`.
pub const KUBERNETES_VERSION: &str = "1.37.2";
/// With these variables the Go compiler collects garbage less often, and so is faster.
pub const COMPILER_SETTINGS: [(&str, &str); 2] = [("GOGC", "400"), ("GOMEMLIMIT", "2GiB")];
const MODULE: &str = "tests/testbed/tools";
const MODULE_FILES: [&str; 4] = ["go.mod", "go.sum", "etcd/main.go", "judge/main.go"];

/// Builds the program unless the cache has it.
pub fn build(tool: Tool) -> Result<PathBuf> {
    // The minutes are for empty caches on two cores.
    let (package, minutes) = match tool {
        Tool::Etcd => ("./etcd", 2),
        Tool::ApiServer => ("k8s.io/kubernetes/cmd/kube-apiserver", 9),
        Tool::ControllerManager => ("k8s.io/kubernetes/cmd/kube-controller-manager", 3),
        Tool::Kubectl => ("k8s.io/kubernetes/cmd/kubectl", 1),
        Tool::Helm => ("helm.sh/helm/v4/cmd/helm", 2),
        Tool::Judge => ("./judge", 1),
    };
    let folder = cache::folder_for_module(MODULE, &MODULE_FILES)?;
    cache::get_or_create(&folder, tool.name(), minutes, |output| go_build(package, output))
        .with_context(|| format!("cannot build {}", tool.name()))
}

fn go_build(package: &str, output: &Path) -> Result<()> {
    let go =
        find_on_path("go").context("`go` is not on PATH: install Go 1.27 or later (https://go.dev/doc/install)")?;
    let mut command = Command::new(go);
    command.args(["build", "-buildvcs=false", "-gcflags=all=-dwarf=false", "-ldflags", &linker_flags(), "-o"]);
    command.arg(output).arg(package).current_dir(in_repo(MODULE)).env("CGO_ENABLED", "0");
    command.envs(COMPILER_SETTINGS);
    // Go leaves its temporary files behind when it is killed, and this folder is removed in any case.
    command.env("GOTMPDIR", output.parent().context("the output has no folder")?);
    let process = Process::spawn(&mut command, output.with_extension("log"))?;
    process.wait_for_success().with_context(|| format!("go build {package} failed"))
}

/// Kubernetes' programs know their version only from these.
fn linker_flags() -> String {
    let minor = KUBERNETES_VERSION.split('.').nth(1).expect("a version has a minor part");
    let set = "-X k8s.io/component-base/version";
    format!("-s -w {set}.gitVersion=v{KUBERNETES_VERSION} {set}.gitMajor=1 {set}.gitMinor={minor}")
}
