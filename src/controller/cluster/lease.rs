//! Leader election on a Lease, by compare-and-swap.
//!
//! No two clocks are compared. A standby counts a lease's duration from when it
//! saw the record last change, and the leader stops after two thirds of that,
//! counted from before it sent its last renewal.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, PostParams};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout, timeout_at};
use tracing::warn;

use super::api::Failure;
use super::fence::Fence;
use super::startup::Installation;
use crate::controller::seams::Clock;

pub struct Elector {
    leases: Api<Lease>,
    name: String,
    identity: String,
    duration: Duration,
    clock: Clock,
}

impl Elector {
    /// Replicas that would handle the same objects for the same owner get the same Lease.
    pub fn new(installation: &Installation) -> Self {
        let options = &installation.options;
        let namespaces: Vec<_> = options.scopes().into_iter().flatten().collect();
        let shard = format!(
            "{}\n{}\n{}",
            installation.owner,
            namespaces.join(","),
            options.selector.as_deref().unwrap_or_default()
        );
        let host = &installation.seams.host;
        Self {
            leases: Api::namespaced(installation.seams.api_server.clone(), &installation.namespace),
            name: format!("glhook-{:.10x}", Sha256::digest(shard)),
            identity: format!("{host}_{:08x}", installation.seams.chance.number() as u32),
            clock: installation.seams.clock,
            duration: options.lease_duration.get(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn tenure(&self) -> Duration {
        self.duration * 2 / 3
    }

    pub async fn acquire(&self) -> Fence {
        let mut last_change = None;
        loop {
            let asked = Instant::now();
            let expired = |lease: &Lease| {
                let version = lease.metadata.resource_version.clone();
                last_change.take_if(|(seen, _)| *seen != version);
                let (_, since) = last_change.get_or_insert((version, Instant::now()));
                let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).unwrap_or_default();
                holder(lease).is_none() || since.elapsed().as_secs() >= seconds.unsigned_abs().into()
            };
            match timeout(self.tenure() / 2, self.claim(expired)).await {
                Ok(Ok(true)) => return Fence::OpenUntil(Arc::new(Mutex::new(asked + self.tenure()))),
                Ok(Err(failure)) if !failure.is_outdated() => {
                    warn!(lease = self.name, %failure, "cannot take the lease")
                }
                _ => {}
            }
            sleep((self.duration / 10).min(Duration::from_secs(1))).await;
        }
    }

    /// Renews the lease, and returns once this replica must no longer write.
    pub async fn hold(&self, fence: &Fence) {
        let Fence::OpenUntil(until) = fence else { return };
        loop {
            let deadline = *until.lock();
            match timeout_at(deadline, self.renew(deadline - self.tenure())).await {
                Ok(Some(asked)) if fence.is_open() => *until.lock() = asked + self.tenure(),
                _ => return *until.lock() = Instant::now(),
            }
        }
    }

    /// Gives the time at which the try that worked began, or `None` if the lease is another's. Tries begin at a steady
    /// beat and do not wait for each other, so neither a lost request nor a slow server ends a term.
    async fn renew(&self, last_renewal: Instant) -> Option<Instant> {
        let (beat, mut tries) = (self.duration / 6, FuturesUnordered::new());
        let mut beats = interval_at(last_renewal + beat, beat);
        beats.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                Some((asked, renewed)) = tries.next() => match renewed {
                    Ok(is_held) => return bool::then_some(is_held, asked),
                    Err(failure) => warn!(lease = self.name, %failure, "cannot renew the lease"),
                },
                _ = beats.tick() => tries.push(async { (Instant::now(), self.claim(|_| false).await) }),
            }
        }
    }

    /// Lets a standby take over without waiting. If this fails, it waits.
    pub async fn release(&self) {
        let release = async {
            let mut lease = self.leases.get(&self.name).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(Duration::from_secs(2), release).await, Ok(Ok(()))) {
            warn!(lease = self.name, "cannot release the lease; it will run out");
        }
    }

    /// Writes this replica in as the holder, if it is that already or `may_take` says so.
    async fn claim(&self, may_take: impl FnOnce(&Lease) -> bool) -> Result<bool, Failure> {
        let found = self.leases.get_opt(&self.name).await?;
        let ours = found.as_ref().is_some_and(|lease| holder(lease) == Some(&self.identity));
        if !ours && found.as_ref().is_some_and(|lease| !may_take(lease)) {
            return Ok(false);
        }
        let (exists, mut lease, now) = (found.is_some(), found.unwrap_or_default(), MicroTime(self.clock.now().wall));
        lease.metadata.name = Some(self.name.clone());
        let spec = lease.spec.get_or_insert_default();
        if !ours {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(self.duration.as_secs_f64().ceil() as i32);
        if exists {
            self.leases.replace(&self.name, &PostParams::default(), &lease).await?;
        } else {
            self.leases.create(&PostParams::default(), &lease).await?;
        }
        Ok(true)
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}
