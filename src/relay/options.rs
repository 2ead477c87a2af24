//! This file defines the flags of `glhook relay`, and reads its two secrets from files or environment variables.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use secrecy::SecretString;
use url::Url;

use super::translate::GitLabEvent;
use crate::{http_server, utf_decoding};

#[derive(clap::Args)]
pub struct Options {
    /// The address on which to serve /sourcecommit/<secret>, /healthz and /metrics
    #[arg(long, env = "GLHOOK_RELAY_LISTEN", value_name = "ADDR", default_value = "0.0.0.0:8080", value_parser = http_server::address)]
    pub(super) listen: SocketAddr,

    /// The URL of the receiver, which must understand GitLab's deliveries
    #[arg(long, env = "GLHOOK_RELAY_FORWARD_TO", value_name = "URL", value_parser = parse_http_url, hide_env_values = true)]
    pub(super) forward_to: Url,

    /// What to forward, separated by commas: push, tag_push, merge_requests
    #[arg(
        long,
        env = "GLHOOK_RELAY_EVENTS",
        value_name = "EVENT",
        value_delimiter = ',',
        value_parser = parse_event,
        default_value = "push,tag_push"
    )]
    pub(super) events: Vec<GitLabEvent>,

    /// The repositories' default branch, which SourceCommit does not send. Argo CD needs it for targetRevision HEAD
    #[arg(long, env = "GLHOOK_RELAY_DEFAULT_BRANCH", value_name = "NAME", default_value = "master")]
    pub(super) default_branch: String,

    /// File with the secret that ends the path /sourcecommit/<secret>, in place of GLHOOK_RELAY_SECRET
    #[arg(long, env = "GLHOOK_RELAY_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,

    /// File with the token to send to the receiver as X-Gitlab-Token, in place of GLHOOK_RELAY_TOKEN
    #[arg(long, env = "GLHOOK_RELAY_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

fn parse_event(text: &str) -> Result<GitLabEvent, &'static str> {
    let ignore_case = true;
    clap::ValueEnum::from_str(text.trim(), ignore_case).map_err(|_| "must be push, tag_push or merge_requests")
}

fn parse_http_url(text: &str) -> Result<Url, &'static str> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("must be an http or https URL"),
    }
}

impl Options {
    /// Reads the secret that must end the URL path of each webhook delivery to the relay.
    pub(super) fn secret(&self) -> Result<SecretString> {
        read_secret(self.secret_file.as_deref(), "GLHOOK_RELAY_SECRET", "--secret-file")
    }

    /// Reads the token that the relay sends to the receiver as `X-Gitlab-Token`.
    pub(super) fn token(&self) -> Result<SecretString> {
        read_secret(self.token_file.as_deref(), "GLHOOK_RELAY_TOKEN", "--token-file")
    }
}

/// Reads a secret from `file` if one is given, and otherwise from the environment variable. `flag` is the name of the
/// flag for that file, which the error for an empty secret mentions.
fn read_secret(file: Option<&Path>, variable: &str, flag: &str) -> Result<SecretString> {
    let text = match file {
        Some(file) => utf_decoding::file(file)?,
        None => utf_decoding::variable(variable)?.unwrap_or_default(),
    };
    let value = text.trim();
    ensure!(!value.is_empty(), "set {variable}, or give {flag} a file that is not empty");
    Ok(value.into())
}
