//! Argo CD, Flux, Prometheus and Redis, built or fetched once into the user's cache folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use testbed::process::{Process, Scratch, find_on_path, run};
use testbed::tools::GO_COMPILER_SETTINGS;
use testbed::{cache, in_repo};

/// Each has a module of its own, since they need different releases of Kubernetes' libraries.
const FLUX: &str = "tests/testbed/consumers/flux";
const ARGO_CD: &str = "tests/testbed/consumers/argocd";
const GIT: &str = "tests/testbed/consumers/git";
const ARGO_CD_SOURCE: &str = "github.com/argoproj/argo-cd/v3";

/// Builds whichever of the Go programs the cache lacks.
pub fn build_all() -> Result<()> {
    git_server()?;
    flux("source-controller")?;
    flux("kustomize-controller")?;
    argo_cd()?;
    Ok(())
}

/// `source-controller` or `kustomize-controller`.
pub fn flux(name: &str) -> Result<PathBuf> {
    let folder = cache::folder_for_module(FLUX, &["go.mod", "go.sum"])?;
    cache::get_or_create(&folder, name, 7, |output| build(&in_repo(FLUX), &format!("github.com/fluxcd/{name}"), output))
}

pub fn flux_crds(name: &str) -> Result<PathBuf> {
    Ok(source_of(FLUX, &format!("github.com/fluxcd/{name}"))?.join("config/crd/bases"))
}

/// Its controller has no flag for the address of its metrics, so it is built from a copy that says loopback.
pub fn argo_cd() -> Result<PathBuf> {
    let files = ["go.mod", "go.sum", "main.go"];
    cache::get_or_create(&cache::folder_for_module(ARGO_CD, &files)?, "argocd", 7, |output| {
        let module = Scratch::new()?;
        for file in files {
            fs::copy(in_repo(ARGO_CD).join(file), module.path().join(file))?;
        }
        let copy = module.path().join("copy");
        run(Command::new("cp").arg("-R").arg(source_of(ARGO_CD, ARGO_CD_SOURCE)?).arg(&copy), "")?;
        run(Command::new("chmod").args(["-R", "u+w"]).arg(&copy), "")?;
        let controller = copy.join("controller/appcontroller.go");
        let source = fs::read_to_string(&controller)?;
        ensure!(source.contains("0.0.0.0:"), "{} no longer has the address of the metrics", controller.display());
        fs::write(controller, source.replace("0.0.0.0:", "127.0.0.1:"))?;
        go(module.path(), &["mod", "edit", &format!("-replace={ARGO_CD_SOURCE}=./copy")])?;
        build(module.path(), ".", output)
    })
}

pub fn argo_cd_crds() -> Result<PathBuf> {
    Ok(source_of(ARGO_CD, ARGO_CD_SOURCE)?.join("manifests/crds"))
}

pub fn git_server() -> Result<PathBuf> {
    cache::get_or_create(&cache::folder_for_module(GIT, &["go.mod", "main.go"])?, "git-server", 1, |output| {
        build(&in_repo(GIT), ".", output)
    })
}

fn go(module: &Path, args: &[&str]) -> Result<String> {
    run(Command::new("go").args(args).current_dir(module).env("CGO_ENABLED", "0"), "")
}

/// Unoptimised, which takes half the time.
fn build(module: &Path, package: &str, output: &Path) -> Result<()> {
    let mut command = Command::new("go");
    command.args(["build", "-buildvcs=false", "-trimpath", "-gcflags=all=-N -l -dwarf=false", "-ldflags=-s -w", "-o"]);
    command.arg(output).arg(package).current_dir(module).env("CGO_ENABLED", "0").envs(GO_COMPILER_SETTINGS);
    let process = Process::spawn(&mut command, output.with_extension("log"))?;
    process.wait_for_success().with_context(|| format!("go build {package} failed"))
}

fn source_of(module: &str, dependency: &str) -> Result<PathBuf> {
    let found: serde_json::Value =
        serde_json::from_str(&go(&in_repo(module), &["mod", "download", "-json", dependency])?)?;
    Ok(found["Dir"].as_str().with_context(|| format!("cannot download {dependency}"))?.into())
}

/// `prometheus` or `promtool`.
pub fn prometheus(name: &str) -> Result<Command> {
    Ok(Command::new(match find_on_path(name) {
        Some(program) => program,
        None => debian_packages(&["prometheus"])?.join("usr/bin").join(name),
    }))
}

pub fn redis_server() -> Result<Command> {
    use std::os::unix::process::CommandExt;
    if let Some(program) = find_on_path("redis-server") {
        return Ok(Command::new(program));
    }
    // This package has no service, and its checker is the server under another name.
    let root = debian_packages(&["redis-tools", "libjemalloc2", "liblzf1", "libatomic1"])?;
    let mut server = Command::new(root.join("usr/bin/redis-check-rdb"));
    let libraries = root.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
    server.arg0("redis-server").env("LD_LIBRARY_PATH", libraries);
    Ok(server)
}

/// Unpacked and not installed, so it takes no privilege and starts no service.
fn debian_packages(packages: &[&str]) -> Result<PathBuf> {
    let unpack = |root: &Path| {
        let folder = Scratch::new()?;
        fs::create_dir_all(folder.path().join("lists/partial"))?;
        let apt = || {
            let (mut apt, here) = (Command::new("apt-get"), folder.path().display());
            apt.current_dir(folder.path())
                .args([format!("-oDir::State::lists={here}/lists"), format!("-oDir::Cache={here}")]);
            apt
        };
        run(apt().arg("update"), "")?;
        run(apt().arg("download").args(packages), "")?;
        let files = fs::read_dir(folder.path())?.flatten().map(|entry| entry.path());
        files
            .filter(|file| file.extension().is_some_and(|ending| ending == "deb"))
            .try_for_each(|package| run(Command::new("dpkg").arg("-x").arg(package).arg(root), "").map(drop))
    };
    cache::get_or_create(&cache::root()?.join("debian"), packages[0], 1, unpack)
        .context("outside Debian, put prometheus, promtool and redis-server on PATH")
}
