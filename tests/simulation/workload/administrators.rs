//! These actions are what cluster administrators do: they change connections, grants, Secrets and namespaces, restore
//! backups, and restart the operator.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id, is_deleting};
use testbed::gitlab::Token;
use testbed::kubernetes::secret_ref;

use super::helpers::Workload;
use super::manifests::{self, one_in, one_of};
use crate::simulation::accounts::MEMBERS;
use crate::simulation::faults::LATEST_COMMIT;
use crate::simulation::gateway;
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{ADDRESSES, Layout, NAMESPACES, OPERATOR_NAMESPACE};

const CONNECTION_KEYS: [&str; 2] = ["token", "gate"];
const SECRET_KEYS: [&str; 4] = ["token", "bearer", "path", "template"];

impl Workload {
    /// Creates the namespaces, Secrets and connections that are missing.
    pub fn provision(&mut self) -> Option<()> {
        for name in NAMESPACES.into_iter().chain([OPERATOR_NAMESPACE]) {
            self.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}));
            let values = CONNECTION_KEYS.map(|key| self.connection_value(name, key));
            self.create(manifests::secret(name, "gitlab", &values));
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

    /// Returns the key with a new API token, or with a new key for the gateway.
    fn connection_value(&mut self, namespace: &str, key: &'static str) -> (&'static str, String) {
        match key {
            "token" => (key, self.api_token(namespace)),
            _ => (key, self.env.bookkeeping.lock().gateway.issue_key(namespace)),
        }
    }

    fn api_token(&mut self, namespace: &str) -> String {
        let member = (self.env.has_members && !one_in(3)).then(|| one_of(&MEMBERS));
        let token = format!(
            "glpat-{}-{}{}",
            if namespace == OPERATOR_NAMESPACE { "lent" } else { namespace },
            self.fresh_number(),
            member.map(|user| user.name).unwrap_or_default()
        );
        let kind = Token {
            german: one_in(3),
            admin: member.is_none(),
            user: member.map(|user| user.id),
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
        let name = text(&secret["metadata"]["name"]);
        let key = if name == "gitlab" { one_of(&CONNECTION_KEYS) } else { one_of(&SECRET_KEYS) };
        self.rotate_keys(namespace(&secret), name, &[key])
    }

    /// Rotates a connection's token and header, and in the same instant the secrets of a namespace's hooks.
    pub fn rotate_together(&mut self) -> Option<()> {
        let tenant = one_of(&NAMESPACES);
        self.rotate_keys(one_of(&[tenant, tenant, OPERATOR_NAMESPACE]), "gitlab", &CONNECTION_KEYS);
        self.rotate_keys(tenant, "ci", &["token", "bearer"])
    }

    pub fn rotate_keys(&mut self, namespace: &str, name: &str, keys: &[&'static str]) -> Option<()> {
        let values = Vec::from_iter(keys.iter().map(|key| match name {
            "gitlab" => self.connection_value(namespace, key),
            _ => self.secret_value(namespace, key),
        }));
        // Another user's token can show other projects.
        if name == "gitlab" && self.env.has_members {
            self.note_that_sets_may_change();
        }
        let secret = manifests::secret(namespace, name, &values);
        self.patch(&secret, json!({"data": secret["data"]}))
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

    /// Deletes a namespace's connection whose GitLab is that of the cluster's, which its objects then fall back to.
    pub fn delete_own_connection(&mut self) -> Option<()> {
        let fallback = self.any(&[CLUSTER_CONNECTIONS], |_| true)?;
        let own = self.any(&[CONNECTIONS], |own| address(own) == address(&fallback))?;
        self.note_that_sets_may_change();
        self.delete(&own, Cascade::Background)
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
    let headers = json!([{"name": gateway::HEADER, "valueFrom": secret_ref("gitlab", "gate")}]);
    json!({"url": address, "token": secret_ref("gitlab", "token"), "headers": headers, "requestsPerSecond": one_of(&[5, 20])})
}
