//! Builds a GitLab client from flags and environment variables, which take the place of a GitLabConnection on the
//! command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use secrecy::SecretString;

use crate::cli::output;
use crate::engine::FingerprintKey;
use crate::gitlab::{Address, Client, ClientCertificate, ClientPool, Credentials, PoolOptions, Tls};
use crate::{daemon, utf_decoding};

/// A request to GitLab fails if it takes longer than this.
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

    /// A PEM client certificate to present to GitLab or its gateway
    #[arg(long, value_name = "FILE")]
    client_cert: Option<PathBuf>,

    /// The client certificate's private key, unless it is in the certificate's file
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,

    /// A header to send for a gateway, with its value read from an environment variable; repeatable
    #[arg(long, value_name = "NAME=VARIABLE")]
    header: Vec<String>,

    /// Do not verify GitLab's certificate; anyone who intercepts the connection can then read the token
    #[arg(long)]
    insecure_skip_verify: bool,

    /// The maximum number of requests per second
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    requests_per_second: u32,

    /// Log each request on stderr, with no header or body
    #[arg(short, long)]
    verbose: bool,
}

impl GitLabArgs {
    /// Returns a GitLab client, and an HMAC key that is derived from the API token. It sends no request. GitLab never
    /// shows a hook's token, header values or URL variables, so glhook compares digests of them, made with that key.
    pub fn connect(&self) -> Result<(Client, FingerprintKey)> {
        if self.verbose {
            daemon::log_requests();
        }
        let token = utf_decoding::variable("GITLAB_TOKEN")?.filter(|token| !token.trim().is_empty());
        let token = token.context("set GITLAB_TOKEN to a token with the scope api, or read_api to only read")?;
        let token: SecretString = token.trim().into();
        let key = FingerprintKey::new(&token);
        let credentials = Credentials {
            address: self.gitlab_url.clone(),
            token,
            headers: self.header.iter().map(|flag| read_header(flag)).collect::<Result<_>>()?,
            tls: self.tls()?,
            requests_per_second: self.requests_per_second,
        };
        let pool = ClientPool::new(PoolOptions::with_timeout(TIMEOUT));
        let client = pool.client(credentials).map_err(|why| anyhow!(why))?;
        Ok((client, key))
    }

    fn tls(&self) -> Result<Tls> {
        if self.insecure_skip_verify {
            output::warning("GitLab's certificate is not verified");
        }
        let read = |path: &Option<PathBuf>| path.as_deref().map(utf_decoding::file).transpose();
        let key = read(&self.client_key)?;
        let ca_bundle = read(&self.ca_file)?;
        let client_certificate = read(&self.client_cert)?.map(|chain| {
            // Without `--client-key`, the private key is expected in the certificate's own file.
            let key = key.unwrap_or_else(|| chain.clone());
            ClientCertificate { key: key.into(), chain }
        });
        Ok(Tls { ca_bundle, client_certificate, insecure_skip_verify: self.insecure_skip_verify })
    }
}

/// Parses `--header NAME=VARIABLE`, and returns the header's name with the value of that environment variable.
///
/// An error must not repeat any part of the flag that could be the secret value. The user may have written curl's
/// `Name: value`, or a `$VARIABLE` that the shell has expanded.
fn read_header(flag: &str) -> Result<(String, SecretString)> {
    let parts = flag.split_once('=').filter(|(name, _)| !name.contains([':', ' ']));
    let (name, variable) = parts.context("--header takes NAME=VARIABLE, and the value comes from that variable")?;
    let value = utf_decoding::variable(variable)?;
    let value = value.with_context(|| format!("--header {name}: no such variable is set; give its name, with no $"))?;
    Ok((name.into(), value.into()))
}
