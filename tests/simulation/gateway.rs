//! This module is the gateway in front of both GitLabs. It gives each connection a key of its own to send in a header,
//! and withdraws a key once the operator has had a whole recovery phase to take up its successor.

use std::collections::BTreeMap;

use testbed::api_server::ApiServer;
use testbed::gitlab::Request;

use super::history::{CheckResult, require};
use super::reference_model::{CLUSTER_CONNECTIONS, CONNECTIONS, address, secret_value};

pub const HEADER: &str = "Authorization";
const KEY_PREFIX: &str = "s3cr3t-gate";

#[derive(Default)]
pub struct Gateway {
    /// Each key that was issued is listed with the namespace whose Secret got it.
    issued: BTreeMap<String, String>,
    /// Each withdrawn key is listed with the address that its connection had at the time.
    withdrawn: BTreeMap<String, String>,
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
    /// time is all that the operator can have.
    pub fn check(&self, address: &str, request: &Request) -> CheckResult {
        let key = request.header(HEADER).unwrap_or_default();
        let is_in_force = self.issued.contains_key(key) && self.withdrawn.get(key).is_none_or(|at| at != address);
        let what = format!("{} {address}{}", request.method, request.path());
        require!(is_in_force, "every request has the connection's latest header", "", "{what} has {key:?}");
        Ok(())
    }
}
