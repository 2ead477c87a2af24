//! `cargo xtask demo`: the examples, on a simulated GitLab.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, Hook, TOKEN};
use testbed::operator::OperatorCommand;
use testbed::process::{self, Scratch};
use testbed::receiver::Receiver;
use testbed::tools::Tool;
use testbed::{in_repo, wait_for};

const SHOP: &str = "acme/shop";
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Stay up afterwards, to play with
    #[arg(long)]
    keep: bool,
    /// Show the command line alone, which needs no control plane
    #[arg(long)]
    no_cluster: bool,
    /// Use this glhook, and build none
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
}

struct Environment {
    gitlab: GitLab,
    receiver: Receiver,
    /// Holds `examples/`: the shipped ones, pointed at the two servers above.
    folder: Scratch,
}

pub async fn run(args: Args) -> Result<()> {
    let glhook = args.binary.map_or_else(|| crate::cargo::build_glhook("dev"), |binary| Ok(binary.canonicalize()?))?;
    let env = Environment::start().await?;
    if args.no_cluster {
        command_line(&env, &glhook, args.keep).await
    } else {
        operator(&env, &glhook, args.keep).await
    }
}

async fn command_line(env: &Environment, binary: &Path, keep: bool) -> Result<()> {
    let glhook = |args: &str, expected| {
        let mut command = Command::new(binary);
        env.show("glhook", command.env("GITLAB_URL", env.gitlab.url()).env("GITLAB_TOKEN", TOKEN), args, expected)
    };
    step("Check that glhook will work on this GitLab");
    glhook("doctor acme/shop", 0)?;

    step("Preview the examples, then apply them");
    glhook("plan -f examples", 2)?;
    glhook("apply -f examples", 0)?;
    glhook("list --group acme", 0)?;

    step("Somebody turns push events off in GitLab, and removes a header");
    env.tamper();
    glhook("plan -f examples", 2)?;
    glhook("apply -f examples", 0)?;
    glhook("plan -f examples", 0)?;

    step("Send a test delivery");
    glhook("test acme/shop ci", 0)?;
    env.show_last_delivery()?;
    glhook("events acme/shop ci", 0)?;
    if keep {
        wait_for_ctrl_c(&format!("export GITLAB_URL={} GITLAB_TOKEN={TOKEN}", env.gitlab.url()), binary, env).await?;
    }
    Ok(())
}

async fn operator(env: &Environment, binary: &Path, keep: bool) -> Result<()> {
    step("Start etcd, kube-apiserver, kube-controller-manager and the operator");
    let cluster = Cluster::with_glhook()?;
    let account = cluster.kubeconfig_of("glhook-system", "glhook")?;
    let _operator = OperatorCommand::new(binary, account, &["--allow-gitlab-url", env.gitlab.url()]).start().await?;
    let kubectl = |args: &str| env.show("kubectl", &mut cluster.kubectl()?, args, 0);

    step("Apply the examples");
    kubectl("apply -f examples")?;
    kubectl("wait --for=condition=Ready --timeout=60s projectwebhookset/deploy groupwebhook/audit projectwebhook/ci")?;
    kubectl("get glhook")?;

    step("Push to acme/shop");
    env.gitlab.push(SHOP, "main", "first").await;
    env.show_last_delivery()?;

    step(
        "Somebody turns push events off in GitLab, and removes a header. Ask for the check that is due within 10 minutes",
    );
    env.tamper();
    kubectl("annotate projectwebhook ci glhook.dev/reconcile-requested-at=now")?;
    env.wait_for_hook(|hook| hook.attributes["push_events"] == true && hook.custom_headers.contains_key("X-Team"))
        .await?;
    let events = async || process::run(cluster.kubectl()?.args(["events", "--for=projectwebhook/ci"]), "");
    wait_for(TIMEOUT, async || events().await?.find("DriftRepaired").context("no Event")).await?;
    kubectl("events --for projectwebhook/ci")?;

    step("Rotate the Secret, and push again");
    kubectl(r#"patch secret ci --patch {"stringData":{"token":"second-token"}}"#)?;
    env.wait_for_hook(|hook| hook.token.as_deref() == Some("second-token")).await?;
    env.gitlab.push(SHOP, "main", "second").await;
    env.show_last_delivery()?;

    step("Delete the ProjectWebhook");
    kubectl("delete projectwebhook ci --timeout=60s")?;
    ensure!(env.gitlab.hooks(SHOP).is_empty(), "the hook is still there");
    println!("GitLab has no hook on {SHOP}.");
    if keep {
        wait_for_ctrl_c(&format!("export KUBECONFIG={}", cluster.kubeconfig().display()), &Tool::Kubectl.path()?, env)
            .await?;
    }
    Ok(())
}

fn step(title: &str) {
    println!("\n== {title}");
}

async fn wait_for_ctrl_c(environment: &str, program: &Path, env: &Environment) -> Result<()> {
    step("Still running; Ctrl-C stops everything. In another shell:");
    println!("{environment}\nexport PATH={}:$PATH", program.parent().unwrap_or(program).display());
    println!("cd {}", env.folder.path().display());
    println!("curl -H 'PRIVATE-TOKEN: {TOKEN}' {}/api/v4/projects/acme%2Fshop/hooks", env.gitlab.url());
    Ok(tokio::signal::ctrl_c().await?)
}

impl Environment {
    async fn start() -> Result<Self> {
        let env = Self { gitlab: GitLab::start().await?, receiver: Receiver::start().await?, folder: Scratch::new()? };
        for project in [SHOP, "acme/services/cart", "acme/services/search"] {
            env.gitlab.state().add_project(project);
        }
        std::fs::create_dir(env.folder.path().join("examples"))?;
        for example in std::fs::read_dir(in_repo("deploy/examples"))? {
            let example = example?;
            let text = std::fs::read_to_string(example.path())?
                .replace("https://gitlab.example.com", env.gitlab.url())
                .replace("https://ci.example.com", env.receiver.url())
                .replace("glpat-replace-me", TOKEN);
            env.folder.write(&format!("examples/{}", example.file_name().display()), text)?;
        }
        println!("A simulated GitLab is at {}, and a receiver at {}.", env.gitlab.url(), env.receiver.url());
        Ok(env)
    }

    /// Runs a command in view, as it would be typed.
    fn show(&self, name: &str, command: &mut Command, args: &str, expected_code: i32) -> Result<()> {
        let typed = args.split(' ').map(|arg| if arg.contains('"') { format!("'{arg}'") } else { arg.into() });
        println!("$ {name} {}", Vec::from_iter(typed).join(" "));
        let status = command.args(args.split(' ')).current_dir(self.folder.path()).status()?;
        ensure!(status.code() == Some(expected_code), "{name} ended with {status}");
        Ok(())
    }

    fn tamper(&self) {
        for hook in self.gitlab.hooks(SHOP) {
            self.gitlab.by_hand("PUT", SHOP, &hook.id.to_string(), json!({"push_events": false}));
            self.gitlab.by_hand("DELETE", SHOP, &format!("{}/custom_headers/X-Team", hook.id), json!({}));
        }
    }

    async fn wait_for_hook(&self, holds: impl Fn(&Hook) -> bool) -> Result<()> {
        wait_for(TIMEOUT, async || {
            self.gitlab.hooks(SHOP).first().filter(|hook| holds(hook)).map(drop).context("the hook is not right")
        })
        .await
    }

    fn show_last_delivery(&self) -> Result<()> {
        let delivery = self.receiver.received().pop().context("nothing was delivered")?;
        println!("The receiver got POST {}", delivery.target);
        for header in ["X-Gitlab-Event", "X-Gitlab-Token", "Authorization", "X-Team"] {
            println!("  {header}: {}", delivery.header(header).with_context(|| format!("it has no {header}"))?);
        }
        Ok(())
    }
}
