//! Which Leases a replica must hold in order to lead. This file does no I/O.
//!
//! Replicas that have the same `--owner-id`, `--namespace` and `--selector` handle the same objects, and form a shard.
//! The leader always holds its shard's Lease, whose name is a hash of those three. With `--lease-name` it also holds
//! that shared Lease, so that replicas exclude each other even while a rollout changes those flags.
//!
//! Release 0.1.0 knows only shard Leases. So a newer replica also takes ("inherits") the shard Leases that it sees
//! replicas of 0.1.0 hold, and keeps them for as long as a rollout can take.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::coordination::v1::Lease;
use sha2::{Digest, Sha256};

use crate::engine::OwnerId;

const SHARD_LEASE_PREFIX: &str = "glhook-";
/// A Lease that is named after a hash of the operator's flags has this many hex digits of the hash in its name.
const DIGITS_IN_NAME: usize = 10;
/// The holder identity of a replica of glhook 0.1.0 ends in this many hex digits. Later releases use twice as many,
/// which is how the two are told apart.
const DIGITS_IN_OLD_IDENTITY: usize = 8;

/// `Leases` maps the name of each Lease to the Lease.
pub type Leases = BTreeMap<String, Lease>;

/// Returns the name of the Lease that all replicas with these values of `--owner-id`, `--namespace` and `--selector`
/// compete for. The name must never change, because replicas of different releases meet in a rollout.
pub fn shard_lease(owner: &OwnerId, namespaces: &[&str], selector: Option<&str>) -> String {
    let shard = format!("{owner}\n{}\n{}", namespaces.join(","), selector.unwrap_or_default());
    let hash = String::from_iter(Sha256::digest(shard).iter().map(|byte| format!("{byte:02x}")));
    format!("{SHARD_LEASE_PREFIX}{hash:.DIGITS_IN_NAME$}")
}

/// Returns a replica's `holderIdentity`. The random part tells two processes with the same host name apart.
pub fn identity(host: &str, random: u64) -> String {
    format!("{host}_{random:016x}")
}

/// Returns a Lease's `holderIdentity`, or `None` if that is absent or empty.
pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn is_shard_lease(name: &str) -> bool {
    name.strip_prefix(SHARD_LEASE_PREFIX).is_some_and(|hash| is_hex(hash, DIGITS_IN_NAME))
}

/// Returns whether a Lease's holder is a replica of glhook 0.1.0 that this replica may be replacing. Every such replica
/// counts, unless its host name shows that it is a pod of some other Deployment than `deployment`.
fn is_predecessor(holder: &str, deployment: &str) -> bool {
    let Some((host, random)) = holder.rsplit_once('_') else { return false };
    // A Deployment's pod is named `<deployment>-<template hash>-<random>`. Kubernetes truncates a long name, which can
    // remove the second of those hyphens.
    let pod_suffix = host.strip_prefix(deployment).and_then(|rest| rest.strip_prefix('-'));
    let is_our_pod = pod_suffix.is_some_and(|suffix| suffix.matches('-').count() <= 1);
    let looks_like_a_pod = host.matches('-').count() >= 2;
    is_hex(random, DIGITS_IN_OLD_IDENTITY) && (is_our_pod || !looks_like_a_pod)
}

/// Returns the names of the Leases to inherit from replicas of glhook 0.1.0, which the leader must hold too so that no
/// old replica leads beside it. `before` is the previous result, and `shared` is `--lease-name`, which the chart sets
/// to the Deployment's name.
///
/// A Lease is inherited once a replica of 0.1.0 is seen to hold it. It then stays inherited while it has no holder, or
/// has the same holder as the Lease `shared`.
pub fn inherited(before: &BTreeSet<String>, leases: &Leases, shared: &str) -> BTreeSet<String> {
    let leader = leases.get(shared).and_then(holder);
    let is_inherited = |name: &str, lease: &Lease| match holder(lease) {
        Some(holder) if is_predecessor(holder, shared) => is_shard_lease(name),
        Some(holder) => before.contains(name) && leader == Some(holder),
        None => before.contains(name),
    };
    leases.iter().filter(|(name, lease)| is_inherited(name, lease)).map(|(name, _)| name.clone()).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const OLD_SHARD_LEASE: &str = "glhook-0123456789";
    const NEW_REPLICA: &str = "glhook-5f7c-fghjk_0123456789abcdef";

    fn lease(holder: &str) -> Lease {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 15});
        serde_json::from_value(json!({"metadata": {"resourceVersion": "1"}, "spec": spec})).unwrap()
    }

    /// Replicas of different releases meet in a rollout, so the same flags must always give the same Lease name.
    #[test]
    fn a_shards_lease_has_its_released_name() {
        assert_eq!(shard_lease(&"sim".parse().unwrap(), &["a", "b"], None), "glhook-226b600d4c");
    }

    #[test]
    fn a_lease_is_inherited_from_a_released_replica_that_may_be_of_this_deployment() {
        struct Case {
            case: &'static str,
            name: &'static str,
            holder: &'static str,
            was_inherited: bool,
            is_inherited: bool,
        }
        let name = OLD_SHARD_LEASE;
        for Case { case, name, holder, was_inherited, is_inherited } in [
            Case {
                case: "our old pod",
                name,
                holder: "glhook-7d9f8-abcde_0123abcd",
                was_inherited: false,
                is_inherited: true,
            },
            Case {
                case: "a process with no pod's name",
                name,
                holder: "glhook_0123abcd",
                was_inherited: false,
                is_inherited: true,
            },
            Case {
                case: "another shard's old pod",
                name,
                holder: "glhook-b-7d9f8-abcde_0123abcd",
                was_inherited: true,
                is_inherited: false,
            },
            Case {
                case: "a later release, which has the shared Lease",
                name,
                holder: NEW_REPLICA,
                was_inherited: false,
                is_inherited: false,
            },
            Case {
                case: "somebody else's Lease",
                name: "cert-manager",
                holder: "host_0123abcd",
                was_inherited: false,
                is_inherited: false,
            },
            Case { case: "free, and never seen held", name, holder: "", was_inherited: false, is_inherited: false },
            Case { case: "just released by our old pod", name, holder: "", was_inherited: true, is_inherited: true },
            Case {
                case: "inherited by our leader",
                name,
                holder: NEW_REPLICA,
                was_inherited: true,
                is_inherited: true,
            },
            Case {
                case: "taken by another release since",
                name,
                holder: "other-5f7c-fghjk_0123456789abcdef",
                was_inherited: true,
                is_inherited: false,
            },
        ] {
            let leases = Leases::from([(name.into(), lease(holder)), ("glhook".into(), lease(NEW_REPLICA))]);
            let mut before = BTreeSet::new();
            if was_inherited {
                before.insert(name.to_owned());
            }
            assert_eq!(inherited(&before, &leases, "glhook").contains(name), is_inherited, "{case}");
        }
    }
}
