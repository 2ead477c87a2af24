//! The Go programs that tests need, built once into the user's cache folder.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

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

/// The file or folder `name` in `cache`. If it is not there, `make` is given a path to write it to.
pub fn made_once(cache: &Path, name: &str, minutes: u32, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let made = cache.join(name);
    if made.exists() {
        return Ok(made);
    }
    fs::create_dir_all(cache)?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    if !made.exists() {
        say(&format!("Building {name} into {}: once, up to {minutes} min on two cores", cache.display()));
        let partial = cache.join(format!("{name}.partial"));
        with_progress(name, || make(&partial))?;
        fs::rename(partial, &made)?;
    }
    Ok(made)
}

/// For what is built from these files of a Go module in the checkout.
pub fn cache_folder(module: &str, files: &[&str]) -> Result<PathBuf> {
    let mut contents = Sha256::new();
    for file in files {
        contents.update(fs::read(in_repo(module).join(file))?);
    }
    let (name, digest) = (module.rsplit('/').next().unwrap_or(module), format!("{:x}", contents.finalize()));
    Ok(cache_root()?.join(format!("{name}-{}", &digest[..16])))
}

/// glhook's part of the user's cache folder.
pub fn cache_root() -> Result<PathBuf> {
    let root =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(root.context("set HOME or XDG_CACHE_HOME")?.join("glhook"))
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

fn with_progress<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let (working, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let started = Instant::now();
            while finished.recv_timeout(Duration::from_secs(30)) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(&format!("  still building {name} ({} s)", started.elapsed().as_secs()));
            }
        });
        let result = work();
        drop(working);
        result
    })
}

/// Writes to the real stderr; the test harness captures `eprintln!`.
fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
