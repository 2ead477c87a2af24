//! These actions are what cluster administrators do: they change connections, grants, Secrets and namespaces, restore
//! backups, and restart the operator.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id, is_deleting};
use testbed::gitlab::Token;
use testbed::kubernetes::secret_ref;

use super::helpers::Workload;
use super::manifests::{self, one_in, one_of};
use crate::simulation::faults::LATEST_COMMIT;
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{ADDRESSES, GATEWAY_HEADER, Layout, NAMESPACES, OPERATOR_NAMESPACE};

const SECRET_KEYS: [&str; 4] = ["token", "bearer", "path", "template"];

impl Workload {
    /// Creates the namespaces, Secrets and connections that are missing.
    pub fn provision(&mut self) -> Option<()> {
        for name in NAMESPACES.into_iter().chain([OPERATOR_NAMESPACE]) {
            self.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}));
            let token = self.api_token(name);
            self.create(manifests::secret(name, "gitlab", &[("token", token), ("gate", GATEWAY_HEADER.1.into())]));
        }
        for name in NAMESPACES {
            let values = SECRET_KEYS.map(|key| self.secret_value(name, key));
            self.create(manifests::secret(name, "ci", &values));
            if self.env.layout == Layout::Namespaced || !one_in(3) {
                self.create(manifests::object("GitLabConnection", &format!("{name}/default"), connection()));
            }
        }
        if self.env.layout != Layout::Namespaced {
            let mut spec = connection();
            spec["grants"] = manifests::grants();
            self.create(manifests::object("ClusterGitLabConnection", "/default", spec));
        }
        self.note_that_sets_may_change();
        Some(())
    }

    fn api_token(&mut self, namespace: &str) -> String {
        let token = format!(
            "glpat-{}-{}",
            if namespace == OPERATOR_NAMESPACE { "lent" } else { namespace },
            self.fresh_number()
        );
        let kind = Token {
            german: one_in(3),
            admin: true,
            ..if one_in(3) { Token::fine_grained() } else { Token::default() }
        };
        for gitlab in &self.env.gitlabs {
            gitlab.state().tokens.insert(token.clone(), kind.clone());
        }
        token
    }

    /// Returns the key with a random value. Earlier values recur only in runs with routine checks, because nothing else
    /// notices a value that is reverted while no operator runs.
    fn secret_value(&mut self, namespace: &str, key: &'static str) -> (&'static str, String) {
        let number = if self.env.without_routine_checks { self.fresh_number() } else { fastrand::u32(0..3) };
        let value = format!("s3cr3t-{namespace}-{number}");
        (key, if key == "template" { json!({"key": value}).to_string() } else { value })
    }

    pub fn rotate(&mut self) -> Option<()> {
        let secret = self.any(&["secrets"], |_| true)?;
        let value = match text(&secret["metadata"]["name"]) {
            "gitlab" => ("token", self.api_token(namespace(&secret))),
            _ => self.secret_value(namespace(&secret), one_of(&SECRET_KEYS)),
        };
        self.patch(&secret, json!({"data": manifests::secret("", "", &[value])["data"]}))
    }

    pub fn touch_secret(&mut self) -> Option<()> {
        let secret = self.any(&["secrets"], |_| true)?;
        let number = self.fresh_number();
        self.patch(&secret, json!({"metadata": {"annotations": {"touched": number.to_string()}}}))
    }

    pub fn delete_secret(&mut self) -> Option<()> {
        self.delete(&*self.any(&["secrets"], |_| true)?, Cascade::Background)
    }

    pub fn change_grants(&mut self) -> Option<()> {
        self.note_that_sets_may_change();
        self.patch(&*self.any(&[CLUSTER_CONNECTIONS], |_| true)?, json!({"spec": {"grants": manifests::grants()}}))
    }

    pub fn migrate(&mut self) -> Option<()> {
        self.note_that_sets_may_change();
        self.patch(
            &*self.any(&[CONNECTIONS, CLUSTER_CONNECTIONS], |_| true)?,
            json!({"spec": {"url": one_of(&ADDRESSES)}}),
        )
    }

    pub fn delete_connection(&mut self) -> Option<()> {
        self.note_that_sets_may_change();
        self.delete(&*self.any(&[CONNECTIONS, CLUSTER_CONNECTIONS], |_| true)?, Cascade::Background)
    }

    pub fn delete_namespace(&mut self) -> Option<()> {
        self.note_that_sets_may_change();
        self.delete(
            &*self.any(&["namespaces"], |one| one["metadata"]["name"] != OPERATOR_NAMESPACE)?,
            Cascade::Background,
        )
    }

    /// Restores the webhooks and Sets from a backup, with new UIDs and with no status or owner references.
    pub async fn restore(&mut self) -> Option<()> {
        let downtime = 2 * LATEST_COMMIT;
        self.replicas.kill_all(downtime);
        tokio::time::sleep(downtime).await;
        self.env.record("", "the cluster is restored from a backup");
        self.note_that_sets_may_change();
        let mut api = self.env.api.lock();
        for object in [webhooks(&api), api.list(SETS)].concat() {
            api.erase(&Id::of(&object));
            let mut restored = (*object).clone();
            manifests::merge(&mut restored, &json!({"status": null, "metadata": {"ownerReferences": null}}));
            if is_deleting(&object) || api.create(restored).is_err() {
                self.env.bookkeeping.lock().may_leave_hooks.insert(subject(&object));
            }
        }
        Some(())
    }

    pub fn roll_out(&mut self) -> Option<()> {
        self.env.faults.lock().count("Rollout");
        self.replicas.roll_out();
        Some(())
    }

    pub fn kill_replica(&mut self) -> Option<()> {
        self.env.faults.lock().count("Kill");
        self.replicas.kill_one();
        Some(())
    }

    pub fn pause_replica(&mut self) -> Option<()> {
        self.env.faults.lock().count("Pause");
        self.replicas.pause_one();
        Some(())
    }
}

fn connection() -> Value {
    let address = if one_in(3) { one_of(&ADDRESSES) } else { ADDRESSES[0] };
    let headers = json!([{"name": GATEWAY_HEADER.0, "valueFrom": secret_ref("gitlab", "gate")}]);
    json!({"url": address, "token": secret_ref("gitlab", "token"), "headers": headers, "requestsPerSecond": one_of(&[5, 20])})
}
