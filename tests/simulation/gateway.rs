//! This module is the gateway in front of both GitLabs. It gives each connection a key of its own to send in a header,
//! and withdraws a key once the operator has had a whole recovery phase to take up its successor.

use std::collections::BTreeMap;
use std::time::Duration;

use testbed::api_server::ApiServer;
use testbed::gitlab::Request;
use tokio::time::Instant;

use super::history::{CheckResult, require};
use super::reference_model::{CLUSTER_CONNECTIONS, CONNECTIONS, address, secret_value};

pub const HEADER: &str = "Authorization";
const KEY_PREFIX: &str = "s3cr3t-gate";
const LATEST: &str = "every request has the connection's latest header";
/// An attempt with one set of credentials ends within this time, which is the operator's `--request-timeout`.
const ONE_ATTEMPT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Gateway {
    /// Each key that was issued is listed with the namespace whose Secret got it.
    issued: BTreeMap<String, String>,
    /// Each withdrawn key is listed with the address that its connection had at the time.
    withdrawn: BTreeMap<String, String>,
    /// For each namespace, a request last had one of its keys that are in force at this time.
    last_accepted: BTreeMap<String, Instant>,
}

impl Gateway {
    pub fn issue_key(&mut self, namespace: &str) -> String {
        let key = format!("{KEY_PREFIX}-{}", self.issued.len());
        self.issued.insert(key.clone(), namespace.into());
        key
    }

    /// Withdraws the keys that a connection has had before its present one.
    pub fn withdraw_replaced_keys(&mut self, api: &ApiServer) {
        for connection in [api.list(CONNECTIONS), api.list(CLUSTER_CONNECTIONS)].concat() {
            let source = &connection["spec"]["headers"][0]["valueFrom"];
            let Some(present) = secret_value(api, &connection, source) else { continue };
            for (key, namespace) in &self.issued {
                if *key != present && *namespace == self.issued[&present] {
                    self.withdrawn.entry(key.clone()).or_insert(address(&connection).into());
                }
            }
        }
    }

    /// Checks that a request has a key that is in force. At an address that the connection has left, the key from that
    /// time is all that the operator can have. A deletion whose connection is gone may also fall back to the last
    /// credentials that worked for it, but only after it has tried the latest.
    pub fn check(&mut self, address: &str, request: &Request) -> CheckResult {
        let key = request.header(HEADER).unwrap_or_default();
        let what = format!("{} {address}{}", request.method, request.path());
        require!(self.issued.contains_key(key), LATEST, "", "{what} has {key:?}");
        let namespace = &self.issued[key];
        if self.withdrawn.get(key).is_none_or(|at| at != address) {
            self.last_accepted.insert(namespace.clone(), Instant::now());
            return Ok(());
        }
        let has_tried_the_latest = self.last_accepted.get(namespace).is_some_and(|at| at.elapsed() < ONE_ATTEMPT);
        require!(has_tried_the_latest, LATEST, "", "{what} has {key:?}");
        Ok(())
    }
}
