//! `cargo xtask image`: building the image, and running the operator from it with no container engine.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{Kubernetes, resource};
use testbed::process::{self, Process, Scratch, free_port};
use testbed::{in_repo, wait_for};

#[derive(clap::Args)]
pub struct Args {
    /// The image's name
    #[arg(long, default_value = "glhook:latest")]
    tag: String,
    /// Default: the first of them that works
    #[arg(long)]
    engine: Option<Engine>,
    /// Pack this binary with this machine's libraries, and pull no image to compile in
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    /// Then run the operator from it, on a read-only root. Needs buildah and root
    #[arg(long)]
    run: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Engine {
    Docker,
    Podman,
    Buildah,
}

impl Engine {
    fn command(self) -> Command {
        Command::new(match self {
            Self::Docker => "docker",
            Self::Podman => "podman",
            Self::Buildah => "buildah",
        })
    }

    /// Docker's client can be there without its daemon.
    fn works(self) -> bool {
        process::run(self.command().arg("info"), "").is_ok()
    }
}

pub async fn run(args: Args) -> Result<()> {
    let first_that_works = || Engine::value_variants().iter().copied().find(|engine| engine.works());
    let engine = args.engine.or(args.run.then_some(Engine::Buildah)).or_else(first_that_works);
    let engine =
        engine.context("none of docker, podman and buildah works here; install one, or start Docker's daemon")?;
    ensure!(!args.run || engine == Engine::Buildah, "--run needs --engine buildah");

    let (mut build, packed) = (engine.command(), Scratch::new()?);
    let context = match &args.binary {
        Some(binary) => pack(binary, packed.path()).map(|()| packed.path().into())?,
        None => in_repo(""),
    };
    let built = build.args(["build", "--tag", &args.tag]).arg(context).status();
    ensure!(built.with_context(|| format!("cannot run {:?}", build.get_program()))?.success(), "the build failed");
    println!("Built {}.", args.tag);
    if args.run {
        let container = buildah(&["from", "--pull-never", &args.tag])?;
        let result = run_operator(&container).await;
        buildah(&["rm", &container])?;
        result?;
    }
    Ok(())
}

/// Does here what the Dockerfile does after it has compiled, and writes its last stage as a Dockerfile of its own.
fn pack(binary: &Path, context: &Path) -> Result<()> {
    let dockerfile = fs::read_to_string(in_repo("Dockerfile"))?;
    let (first_stage, last_stage) = dockerfile.split_once("FROM scratch").context("the Dockerfile has another form")?;
    let (_, collect) = first_stage.rsplit_once("RUN ").context("the Dockerfile has another form")?;
    fs::create_dir_all(context.join("target/release"))?;
    fs::copy(binary, context.join("target/release/glhook"))
        .with_context(|| format!("cannot read {}", binary.display()))?;
    process::run(Command::new("sh").args(["-c", &collect.replace(" /image", " image")]).current_dir(context), "")?;
    Ok(fs::write(
        context.join("Dockerfile"),
        format!("FROM scratch{}", last_stage.replace("--from=build /image", "image")),
    )?)
}

fn buildah(args: &[&str]) -> Result<String> {
    Ok(process::run(Engine::Buildah.command().args(args), "")?.trim().into())
}

async fn run_operator(container: &str) -> Result<()> {
    let (cluster, gitlab, folder) = (Cluster::with_glhook()?, GitLab::start().await?, Scratch::new()?);
    let root = PathBuf::from(buildah(&["mount", container])?);
    add_kubelets_files(&root, &cluster)?;
    // By name, so that the image's resolver is tried too.
    let gitlab_url = gitlab.url().replace("127.0.0.1", "localhost");

    let inspected: Value = serde_json::from_str(&buildah(&["inspect", container])?)?;
    let config = &inspected["OCIv1"]["config"];
    let user = config["User"].as_str().context("the image names no user")?;
    let words = |field: &str| config[field].as_array().into_iter().flatten().filter_map(Value::as_str);
    let enter = format!(r#"mount --bind -o ro "$0" "$0" && exec chroot --userspec={user} "$0" "$@""#);
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", &enter]).arg(&root).args(words("Entrypoint").chain(words("Cmd")));
    command.args([
        "--leader-elect",
        "--allow-gitlab-url",
        &gitlab_url,
        "--http-addr",
        &format!("127.0.0.1:{}", free_port()?),
    ]);
    command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("KUBERNETES_SERVICE_HOST", "127.0.0.1");
    command.env("KUBERNETES_SERVICE_PORT", cluster.port.to_string());
    let mut operator = Process::spawn(&mut command, folder.path().join("log"))?;

    let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
    gitlab.state().add_project("acme/shop");
    kube.add_connection("default", &gitlab_url, TOKEN, 20).await?;
    kube.apply(&resource("ProjectWebhook", "ci", json!({"project": "acme/shop", "url": "https://ci.test/"}))).await?;
    let hook = wait_for(Duration::from_secs(60), async || gitlab.hooks("acme/shop").pop().context("there is no hook"));
    hook.await.with_context(|| operator.log())?;
    operator.signal("TERM")?;
    ensure!(operator.wait_for_exit().await?.success(), "it did not stop cleanly:\n{}", operator.log());
    println!("As {user} on a read-only root, the operator made a hook and stopped cleanly.");
    Ok(())
}

fn add_kubelets_files(root: &Path, cluster: &Cluster) -> Result<()> {
    let account = root.join("var/run/secrets/kubernetes.io/serviceaccount");
    fs::create_dir_all(&account)?;
    fs::write(account.join("token"), cluster.token_of("glhook-system", "glhook")?)?;
    fs::write(account.join("ca.crt"), fs::read(cluster.certificate())?)?;
    fs::write(account.join("namespace"), "glhook-system")?;
    Ok(fs::write(root.join("etc/hosts"), "127.0.0.1 localhost\n")?)
}
