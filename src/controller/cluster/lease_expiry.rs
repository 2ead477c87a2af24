//! When a Lease may be taken.

use std::collections::BTreeMap;

use k8s_openapi::api::coordination::v1::Lease;
use tokio::time::Instant;

use super::lease_names::holder;

/// When each Lease was last seen to change. No two clocks are compared: a duration counts from then.
#[derive(Default)]
pub struct LeaseObserver(BTreeMap<String, (Option<String>, Instant)>);

impl LeaseObserver {
    pub fn observe_and_check_free(&mut self, name: &str, lease: Option<&Lease>, identity: &str, now: Instant) -> bool {
        let Some(lease) = lease else { return true };
        let version = &lease.metadata.resource_version;
        let (seen, since) = self.0.entry(name.into()).or_insert((version.clone(), now));
        if seen != version {
            (*seen, *since) = (version.clone(), now);
        }
        let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).unwrap_or_default();
        holder(lease).is_none_or(|holder| holder == identity)
            || (now - *since).as_secs() >= seconds.unsigned_abs().into()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controller::environment::Now;

    fn lease(holder: &str, version: u64) -> Lease {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 15});
        serde_json::from_value(json!({"metadata": {"resourceVersion": version.to_string()}, "spec": spec})).unwrap()
    }

    #[test]
    fn the_lease_of_another_replica_is_taken_only_after_a_whole_duration_without_change() {
        let mut changes = LeaseObserver::default();
        for (holder, version, time, expected) in [
            ("other", 1, 0, false),
            ("other", 2, 14, false),
            ("other", 2, 28, false),
            ("other", 2, 29, true),
            ("", 3, 29, true),
            ("me", 4, 29, true),
        ] {
            assert_eq!(
                changes.observe_and_check_free("lease", Some(&lease(holder, version)), "me", Now::at(time).instant),
                expected,
                "{time}"
            );
        }
    }
}
