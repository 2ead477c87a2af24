//! The command-line flags of `glhook run`, which starts the operator. The comments on the fields are the `--help` text.

use std::net::SocketAddr;
use std::time::Duration;

use crate::api::{Period, period_or_zero};
use crate::engine::OwnerId;
use crate::gitlab::Address;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Names this installation in the ownership mark in each hook's description [default: the UID of the namespace
    /// kube-system]
    #[arg(long, env = "GLHOOK_OWNER_ID", value_name = "ID")]
    pub owner_id: Option<OwnerId>,

    /// The namespace of the Lease, and of the Secrets of cluster connections [default: the operator's own]
    #[arg(long, env = "GLHOOK_OPERATOR_NAMESPACE", value_name = "NAME")]
    pub operator_namespace: Option<String>,

    /// Watches only this namespace; repeatable [default: all]
    #[arg(long = "namespace", env = "GLHOOK_NAMESPACE", value_name = "NAME", value_delimiter = ',')]
    pub namespaces: Vec<String>,

    /// Handles only the webhooks and Sets that match this label selector, as one shard
    #[arg(long, env = "GLHOOK_SELECTOR", value_name = "LABELS")]
    pub selector: Option<String>,

    /// Reads only the Secrets that match this label selector
    #[arg(long, env = "GLHOOK_SECRET_SELECTOR", value_name = "LABELS")]
    pub secret_selector: Option<String>,

    /// Lets connections use only this GitLab; repeatable [default: any]
    #[arg(long = "allow-gitlab-url", env = "GLHOOK_ALLOW_GITLAB_URL", value_name = "URL", value_delimiter = ',')]
    pub allowed_gitlabs: Vec<Address>,

    /// How many changes, and how many routine checks, are in progress at once for each connection. The whole process
    /// runs up to 16 times as many tasks, and at least 256
    #[arg(long, env = "GLHOOK_CONCURRENCY", value_name = "N", default_value_t = 16,
          value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub concurrency: u16,

    /// How often hidden values, such as tokens, are sent again, since GitLab never shows them for comparison
    #[arg(long, env = "GLHOOK_SECRET_RESYNC", value_name = "DURATION", default_value = "24h")]
    pub secret_resync: Period,

    /// How long a deleted object waits for access to its hook before leaving it behind
    #[arg(long, env = "GLHOOK_DELETION_GRACE", value_name = "DURATION", default_value = "10m")]
    pub deletion_grace: Period,

    /// How long a replaced hook stays, with its events off, so that GitLab can deliver what it has queued for it; 0s
    /// deletes it at once
    #[arg(long, env = "GLHOOK_DRAIN_PERIOD", value_name = "DURATION", default_value = "5m",
          value_parser = period_or_zero)]
    pub drain_period: Duration,

    /// The deadline of each call to GitLab
    #[arg(long, env = "GLHOOK_REQUEST_TIMEOUT", value_name = "DURATION", default_value = "30s")]
    pub request_timeout: Period,

    /// Works only while holding a Lease, so that several replicas can run
    #[arg(long, env = "GLHOOK_LEADER_ELECT", value_name = "BOOL", action = clap::ArgAction::Set, num_args = 0..=1,
          require_equals = true, default_value_t = false, default_missing_value = "true")]
    pub leader_elect: bool,

    /// A second Lease for the leader to hold, so that a rollout which changes other flags still has only one leader.
    /// Name it after the Deployment
    #[arg(long, env = "GLHOOK_LEASE_NAME", value_name = "NAME", value_parser = lease_name)]
    pub lease_name: Option<String>,

    /// How long a standby waits before it takes over a Lease that the leader has stopped renewing
    #[arg(long, env = "GLHOOK_LEASE_DURATION", value_name = "DURATION", default_value = "15s")]
    pub lease_duration: Period,

    /// Serves /healthz, /readyz and /metrics here
    #[arg(long, env = "GLHOOK_HTTP_ADDR", value_name = "ADDR", default_value = "0.0.0.0:8080",
          value_parser = crate::http_server::address)]
    pub http_addr: SocketAddr,
}

/// Validates `--lease-name` as a DNS subdomain, which the name of a Lease must be.
fn lease_name(text: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
        !label.is_empty() && label.bytes().all(is_allowed) && label.trim_matches('-') == label
    };
    if text.len() <= 253 && text.split('.').all(is_label) {
        Ok(text.into())
    } else {
        Err("must be a Kubernetes name: up to 253 lower-case letters, digits, hyphens and dots")
    }
}

impl Options {
    /// Returns how long a write to GitLab that got no answer may still take effect. With the default timeout, this is
    /// longer than the 60 s after which GitLab aborts a request itself.
    pub fn settling_time(&self) -> Duration {
        self.request_timeout.get() * 3
    }

    /// Returns the namespaces to watch, without duplicates. A single `None` stands for all namespaces.
    pub fn watched_namespaces(&self) -> Vec<Option<&str>> {
        let mut scopes: Vec<_> =
            self.namespaces.iter().filter(|name| !name.is_empty()).map(|name| Some(&**name)).collect();
        scopes.sort();
        scopes.dedup();
        if scopes.is_empty() { vec![None] } else { scopes }
    }
}
