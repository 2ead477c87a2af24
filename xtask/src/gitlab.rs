//! Serves the GitLab simulator alone.

use anyhow::{Context, Result};
use testbed::gitlab::{GitLab, Settings, State, Token};

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    port: u16,
    /// The release to behave as, such as 18.9 [default: the newest]
    #[arg(long, value_parser = parse_release)]
    release: Option<(u32, u32)>,
    /// Start as a new Enterprise Edition with no licence and GitLab's default settings, with this token for root
    #[arg(long, required_unless_present = "token")]
    admin_token: Option<String>,
    /// An API token that may manage the hooks of every project and group
    #[arg(long)]
    token: Option<String>,
    /// Full path of a project to have; repeatable
    #[arg(long)]
    project: Vec<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let gitlab = GitLab::start_on(args.port).await.with_context(|| format!("cannot listen on port {}", args.port))?;
    set_up(&mut gitlab.state(), args);
    eprintln!("A simulated GitLab is at {}. Ctrl-C stops it.", gitlab.url());
    std::future::pending().await
}

fn set_up(state: &mut State, args: Args) {
    state.settings.version = args.release.unwrap_or(state.settings.version);
    state.tokens = args.token.into_iter().map(|token| (token, Token::default())).collect();
    if let Some(token) = args.admin_token {
        state.settings = Settings::of_new_installation(state.settings.version);
        state.add_root(&token);
    }
    for project in &args.project {
        state.add_project(project);
    }
}

fn parse_release(text: &str) -> Result<(u32, u32), &'static str> {
    let numbers = text.split_once('.').and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
    numbers.ok_or("give a major and a minor number, such as 18.9")
}
