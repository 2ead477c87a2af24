//! Installing ready-made programs from conda-forge.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};

use super::Tool;
use crate::cache;
use crate::process::{Process, find_on_path};

/// A release of the oldest minor version that glhook supports.
pub const KUBERNETES_VERSION: &str = "1.33.4";
/// This is conda-forge's newest etcd. It is too old for streamed lists, which only the Go build covers.
const ETCD_VERSION: &str = "3.4.16";
const HELM_VERSION: &str = "4.2.0";

pub fn installer() -> Option<PathBuf> {
    ["micromamba", "mamba", "conda"].into_iter().find_map(find_on_path)
}

/// All the programs are in one environment, so only the first call installs anything, or fails to.
pub fn install(tool: Tool) -> Result<PathBuf> {
    static ENVIRONMENT: OnceLock<Result<PathBuf, String>> = OnceLock::new();
    let environment = ENVIRONMENT.get_or_init(|| environment().map_err(|error| format!("{error:#}")));
    let environment = environment.clone().map_err(|error| anyhow!(error))?;
    let program = environment.join("bin").join(tool.name());
    ensure!(program.is_file(), "{} is missing; delete {} and run this again", program.display(), environment.display());
    Ok(program)
}

fn environment() -> Result<PathBuf> {
    let packages = [
        format!("kubernetes-server=={KUBERNETES_VERSION}"),
        format!("kubernetes-client=={KUBERNETES_VERSION}"),
        format!("etcd=={ETCD_VERSION}"),
        format!("kubernetes-helm=={HELM_VERSION}"),
    ];
    let folder = cache::folder_for("conda", packages.join(" ").as_bytes())?;
    // The environment is renamed once it is whole. That is safe because none of these programs holds its own path.
    cache::get_or_create(&folder, "kubernetes", 1, |prefix| create_environment(prefix, &packages)).with_context(|| {
        format!("cannot install Kubernetes from conda-forge ({}=go builds it with Go instead)", super::SOURCE_VARIABLE)
    })
}

fn create_environment(prefix: &Path, packages: &[String]) -> Result<()> {
    let installer = installer().context("none of micromamba, mamba and conda is on PATH")?;
    let mut command = Command::new(&installer);
    command.args(["create", "--yes", "--override-channels", "--channel", "conda-forge", "--prefix"]);
    command.arg(prefix).args(packages);
    // conda would otherwise keep the temporary path in the user's list of environments. mamba has no such setting.
    command.env("CONDA_REGISTER_ENVS", "false");
    let process = Process::spawn(&mut command, prefix.with_extension("log"))?;
    process.wait_for_success().with_context(|| format!("{} create failed", installer.display()))
}
