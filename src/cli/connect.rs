//! Reaching GitLab without a cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use secrecy::SecretString;

use crate::engine::FingerprintKey;
use crate::gitlab::{Address, Client, Credentials, Hook, Pool, PoolOptions, Redactor};
use crate::{daemon, decode};

const TIMEOUT: Duration = Duration::from_secs(30);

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

    /// Log each request on stderr, with no header or body
    #[arg(short, long)]
    verbose: bool,
}

impl GitLabArgs {
    pub fn connect(&self) -> Result<(Client, FingerprintKey)> {
        if self.verbose {
            daemon::log_requests();
        }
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

pub fn redactor_for(hook: &Hook) -> Redactor {
    let mut redactor = Redactor::default();
    redactor.add_credentials_in(&hook.url);
    redactor
}
