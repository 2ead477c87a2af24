//! Reaching GitLab, and one hook in it, without a cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use secrecy::SecretString;

use super::output;
use crate::decode;
use crate::engine::{FingerprintKey, Problem, Reason};
use crate::gitlab::{Address, Client, Credentials, Hook, Hooks, Pool, PoolOptions, Redactor, Scope, Target};

const TIMEOUT: Duration = Duration::from_secs(30);
/// A longer rate limit is reported, not waited out.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[command(next_help_heading = "GitLab (the token comes from GITLAB_TOKEN)")]
pub struct GitLabArgs {
    /// The only GitLab that the token is sent to
    #[arg(long, env = "GITLAB_URL", value_name = "URL", hide_env_values = true)]
    gitlab_url: Address,

    /// PEM certificates to trust besides the system's
    #[arg(long, env = "GITLAB_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// The most requests a second
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    requests_per_second: u32,
}

impl GitLabArgs {
    pub fn connect(&self) -> Result<(Client, FingerprintKey)> {
        let token = decode::variable("GITLAB_TOKEN")?.filter(|token| !token.trim().is_empty());
        let token: SecretString =
            token.context("set GITLAB_TOKEN to a token with the scope api, or read_api to only read")?.trim().into();
        let key = FingerprintKey::new(&token);
        let credentials = Credentials {
            address: self.gitlab_url.clone(),
            token,
            ca_bundle: self.ca_file.as_deref().map(decode::file).transpose()?,
            requests_per_second: self.requests_per_second,
        };
        let client = Pool::new(PoolOptions::with_timeout(TIMEOUT)).client(credentials).map_err(|why| anyhow!(why))?;
        Ok((client, key))
    }
}

/// Waits out rate limits. GitLab does nothing for a request that it limits, so this is safe for any call.
pub async fn paced<T, E: Into<Problem>>(mut call: impl AsyncFnMut() -> Result<T, E>) -> Result<T, Problem> {
    let mut waited = Duration::ZERO;
    loop {
        match call().await.map_err(Into::into) {
            Err(Problem { reason: Reason::RateLimited, retry_after: Some(wait), .. }) if waited + wait <= PATIENCE => {
                waited += wait;
                tokio::time::sleep(wait).await;
            }
            result => return result,
        }
    }
}

/// Also tries twice more when GitLab is unavailable. Only for work that is safe to repeat.
pub async fn persistent<T, E: Into<Problem>>(mut call: impl AsyncFnMut() -> Result<T, E>) -> Result<T, Problem> {
    for wait in [Duration::from_millis(500), Duration::from_secs(2)] {
        match paced(&mut call).await {
            Err(Problem { reason: Reason::GitLabUnavailable, retry_after, .. }) if retry_after <= Some(PATIENCE) => {
                tokio::time::sleep(retry_after.unwrap_or(wait)).await;
            }
            result => return result,
        }
    }
    paced(call).await
}

pub fn redactor_for(hook: &Hook) -> Redactor {
    let mut redactor = Redactor::default();
    redactor.add_credentials_in(&hook.url);
    redactor
}

/// `PROJECT HOOK`, or `--group GROUP HOOK`.
#[derive(clap::Args)]
pub struct HookArgs {
    /// Read the first argument as a group
    #[arg(long, short)]
    group: bool,

    /// Full path or ID of the project, or with --group of the group
    #[arg(value_name = "PROJECT")]
    parent: String,

    /// ID or name of the hook
    hook: String,
}

impl HookArgs {
    pub async fn find(&self, gitlab: &GitLabArgs) -> Result<(Hooks, Hook)> {
        let target = Target::new(if self.group { Scope::Group } else { Scope::Project }, &self.parent);
        let mut hooks = gitlab.connect()?.0.hooks(target.clone());
        let all = persistent(async || hooks.list().await).await.with_context(|| target.to_string())?;
        let by_id = all.iter().find(|hook| hook.id.to_string() == self.hook);
        let by_name: Vec<_> = all.iter().filter(|hook| hook.name == self.hook).collect();
        let list = |hooks: &[&Hook]| {
            Vec::from_iter(hooks.iter().map(|hook| format!("{} {:?}", hook.id, redactor_for(hook).hide(&hook.name))))
                .join(", ")
        };
        match (by_id, by_name.as_slice()) {
            (Some(hook), _) | (None, &[hook]) => {
                let client = hooks.client().clone().hiding(&redactor_for(hook));
                Ok((client.hooks(hooks.target().clone()), hook.clone()))
            }
            _ if all.is_empty() => bail!("{target} has no hooks"),
            (None, []) => bail!("{target} has no hook {:?}; it has {}", self.hook, list(&Vec::from_iter(&all))),
            (None, several) => {
                bail!("{} have that name; give an ID: {}", output::counted(several.len(), "hook"), list(several))
            }
        }
    }
}
