//! Which Leases a replica must hold, and when it may take one. Pure.
//!
//! Every replica holds the Lease of its shard, which is named after its owner ID, namespaces and selector. With
//! `--lease-name` it holds that one too, so replicas exclude each other even when those flags differ. Release 0.1.0
//! knows only the first kind, so the Leases of its replicas are inherited for as long as a rollout takes.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::coordination::v1::Lease;
use sha2::{Digest, Sha256};

use crate::engine::OwnerId;

const PREFIX: &str = "glhook-";
const DIGITS_IN_NAME: usize = 10;
/// In the identity of a replica of 0.1.0. Later ones have twice as many.
const DIGITS_IN_OLD_IDENTITY: usize = 8;

pub type Leases = BTreeMap<String, Lease>;

pub fn shard_lease(owner: &OwnerId, namespaces: &[&str], selector: Option<&str>) -> String {
    let shard = format!("{owner}\n{}\n{}", namespaces.join(","), selector.unwrap_or_default());
    format!("{PREFIX}{:.DIGITS_IN_NAME$x}", Sha256::digest(shard))
}

pub fn identity(host: &str, random: u64) -> String {
    format!("{host}_{random:016x}")
}

pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether `holder` is a replica of 0.1.0, and not plainly a pod of another Deployment than ours.
fn is_predecessor(holder: &str, deployment: &str) -> bool {
    let Some((host, random)) = holder.rsplit_once('_') else { return false };
    // A pod is named `<deployment>-<template hash>-<random>`, and a long name loses the second hyphen.
    let is_ours = host
        .strip_prefix(deployment)
        .and_then(|rest| rest.strip_prefix('-'))
        .is_some_and(|rest| rest.matches('-').count() <= 1);
    let is_pod = host.matches('-').count() >= 2;
    is_hex(random, DIGITS_IN_OLD_IDENTITY) && (is_ours || !is_pod)
}

/// The Leases of predecessors. One stays among them while it is free, or held by whoever holds `shared`.
pub fn inherited(before: &BTreeSet<String>, leases: &Leases, shared: &str) -> BTreeSet<String> {
    let leader = leases.get(shared).and_then(holder);
    let is_inherited = |name: &str, lease: &Lease| match holder(lease) {
        Some(holder) if is_predecessor(holder, shared) => {
            name.strip_prefix(PREFIX).is_some_and(|rest| is_hex(rest, DIGITS_IN_NAME))
        }
        holder => before.contains(name) && (holder.is_none() || holder == leader),
    };
    leases.iter().filter(|(name, lease)| is_inherited(name, lease)).map(|(name, _)| name.clone()).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const OLD: &str = "glhook-0123456789";
    const SIBLING: &str = "glhook-5f7c-fghjk_0123456789abcdef";

    fn lease(holder: &str, version: u64) -> Lease {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 15});
        serde_json::from_value(json!({"metadata": {"resourceVersion": version.to_string()}, "spec": spec})).unwrap()
    }

    /// Replicas of different releases meet in a rollout, so this name must never change.
    #[test]
    fn a_shards_lease_has_its_released_name() {
        assert_eq!(shard_lease(&"sim".parse().unwrap(), &["a", "b"], None), "glhook-226b600d4c");
    }

    #[test]
    fn a_lease_is_inherited_from_a_released_replica_that_may_be_of_this_deployment() {
        for (case, name, holder, was_inherited, expected) in [
            ("our old pod", OLD, "glhook-7d9f8-abcde_0123abcd", false, true),
            ("a process with no pod's name", OLD, "glhook_0123abcd", false, true),
            ("another shard's old pod", OLD, "glhook-b-7d9f8-abcde_0123abcd", true, false),
            ("a later release, which has the shared Lease", OLD, SIBLING, false, false),
            ("somebody else's Lease", "cert-manager", "host_0123abcd", false, false),
            ("free, and never seen held", OLD, "", false, false),
            ("just released by our old pod", OLD, "", true, true),
            ("inherited by our leader", OLD, SIBLING, true, true),
            ("taken by another release since", OLD, "other-5f7c-fghjk_0123456789abcdef", true, false),
        ] {
            let leases = Leases::from([(name.into(), lease(holder, 1)), ("glhook".into(), lease(SIBLING, 1))]);
            let before = was_inherited.then(|| name.to_owned()).into_iter().collect();
            assert_eq!(inherited(&before, &leases, "glhook").contains(name), expected, "{case}");
        }
    }
}
