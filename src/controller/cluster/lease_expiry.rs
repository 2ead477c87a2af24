//! When a standby may take a Lease that another replica holds. This file does no I/O.
//!
//! As in client-go's leader election, a Lease's `renewTime` is never compared with this replica's clock, since the two
//! clocks may differ. A Lease has expired when this replica has seen it unchanged for its whole duration.

use std::collections::BTreeMap;

use k8s_openapi::api::coordination::v1::Lease;
use tokio::time::Instant;

use super::lease_names::holder;

/// A `LeaseObserver` remembers when this replica first saw the current version of each Lease.
#[derive(Default)]
pub struct LeaseObserver(BTreeMap<String, Observation>);

struct Observation {
    resource_version: Option<String>,
    first_seen: Instant,
}

impl LeaseObserver {
    /// Records a Lease that has just been read. A new resource version restarts the wait for the Lease to expire.
    pub fn observe(&mut self, name: &str, lease: &Lease, now: Instant) {
        let resource_version = &lease.metadata.resource_version;
        let is_unchanged = self.0.get(name).is_some_and(|seen| seen.resource_version == *resource_version);
        if !is_unchanged {
            self.0.insert(name.into(), Observation { resource_version: resource_version.clone(), first_seen: now });
        }
    }

    /// Returns whether the replica `identity` may take a Lease, which is so if the Lease has no holder, is that
    /// replica's already, or has expired. The Lease must have been passed to [`Self::observe`] first.
    pub fn may_take(&self, name: &str, lease: &Lease, identity: &str, now: Instant) -> bool {
        if holder(lease).is_none_or(|holder| holder == identity) {
            return true;
        }
        let Some(seen) = self.0.get(name) else { return false };
        let duration_seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).unwrap_or_default();
        let unchanged_for = now - seen.first_seen;
        unchanged_for.as_secs() >= duration_seconds.unsigned_abs().into()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controller::injected_io::Now;

    fn lease(holder: &str, version: u64) -> Lease {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 15});
        serde_json::from_value(json!({"metadata": {"resourceVersion": version.to_string()}, "spec": spec})).unwrap()
    }

    #[test]
    fn the_lease_of_another_replica_is_taken_only_after_a_whole_duration_without_change() {
        struct Read {
            second: u64,
            holder: &'static str,
            version: u64,
            may_take: bool,
        }
        let mut observer = LeaseObserver::default();
        for Read { second, holder, version, may_take } in [
            Read { second: 0, holder: "other", version: 1, may_take: false },
            Read { second: 14, holder: "other", version: 2, may_take: false },
            Read { second: 28, holder: "other", version: 2, may_take: false },
            Read { second: 29, holder: "other", version: 2, may_take: true },
            Read { second: 29, holder: "", version: 3, may_take: true },
            Read { second: 29, holder: "me", version: 4, may_take: true },
        ] {
            let lease = lease(holder, version);
            let now = Now::at(second).instant;
            observer.observe("lease", &lease, now);
            assert_eq!(observer.may_take("lease", &lease, "me", now), may_take, "version {version} at {second} s");
        }
    }
}
