//! Leader election on Leases, by compare-and-swap. [`lease_names`] says which.
//!
//! A standby waits for a Lease's whole duration, and the leader stops after two thirds of it, counted from before it
//! sent its last renewal.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::FuturesUnordered;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ListParams, PostParams};
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout, timeout_at};
use tracing::warn;

use super::api_error::ApiServerError;
use super::fence::Fence;
use super::lease_expiry::LeaseObserver;
use super::lease_names::{self, Leases, holder};
use super::startup::Installation;
use crate::controller::environment::Clock;

/// Ten minutes by default, which is when a Deployment gives up on one.
const DURATIONS_IN_A_ROLLOUT: u32 = 40;
const RELEASE_DEADLINE: Duration = Duration::from_secs(2);

pub struct LeaderElector {
    leases: Api<Lease>,
    /// `--lease-name`
    shared_lease: Option<String>,
    shard_lease: String,
    inherited_leases: Mutex<BTreeSet<String>>,
    identity: String,
    duration: Duration,
    clock: Clock,
}

impl LeaderElector {
    pub fn new(Installation { options, env, owner, namespace, .. }: &Installation) -> Self {
        let namespaces = Vec::from_iter(options.watched_namespaces().into_iter().flatten());
        Self {
            leases: Api::namespaced(env.api_server.clone(), namespace),
            shared_lease: options.lease_name.clone(),
            shard_lease: lease_names::shard_lease(owner, &namespaces, options.selector.as_deref()),
            inherited_leases: Mutex::default(),
            identity: lease_names::identity(&env.host, env.rng.number()),
            duration: options.lease_duration.get(),
            clock: env.clock,
        }
    }

    pub fn name(&self) -> &str {
        &self.shard_lease
    }

    pub async fn acquire(&self) -> Fence {
        let (mut observer, mut may_list) = (LeaseObserver::default(), true);
        loop {
            let (started, mut wait) = (Instant::now(), (self.duration / 10).min(Duration::from_secs(1)));
            let taken = timeout(self.renew_deadline() / 2, self.take_all(&mut observer, &mut may_list)).await;
            match taken.unwrap_or(Err(ApiServerError::TimedOut)) {
                Ok(true) => return Fence::OpenUntil(Arc::new(Mutex::new(started + self.renew_deadline()))),
                Err(error) if !error.is_outdated() => {
                    warn!(lease = self.name(), failure = %error, "cannot take the lease");
                    wait = wait.max(error.retry_after().unwrap_or_default());
                }
                _ => {}
            }
            sleep(wait).await;
        }
    }

    /// Renews the lease, and returns once this replica must no longer write.
    pub async fn hold(&self, fence: &Fence) {
        let Fence::OpenUntil(until) = fence else { return };
        let rollout_ends = Instant::now() + self.duration * DURATIONS_IN_A_ROLLOUT;
        loop {
            if Instant::now() >= rollout_ends {
                self.inherited_leases.lock().clear();
            }
            let deadline = *until.lock();
            match timeout_at(deadline, self.renew(deadline - self.renew_deadline())).await {
                Ok(Some(started)) if fence.is_open() => *until.lock() = started + self.renew_deadline(),
                _ => return *until.lock() = Instant::now(),
            }
        }
    }

    /// Gives the time at which the try that worked began, or `None` if the lease is another's. Tries begin at a steady
    /// beat and do not wait for each other, so neither a lost request nor a slow server ends a term.
    async fn renew(&self, last_renewal: Instant) -> Option<Instant> {
        let (retry_period, mut tries) = (self.duration / 6, FuturesUnordered::new());
        let mut ticks = interval_at(last_renewal + retry_period, retry_period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                Some((started, renewed)) = tries.next() => match renewed {
                    Ok(is_held) => return bool::then_some(is_held, started),
                    Err(error) => warn!(lease = self.name(), failure = %error, "cannot renew the lease"),
                },
                _ = ticks.tick() => tries.push(async { (Instant::now(), self.renew_all().await) }),
            }
        }
    }

    /// Lets a standby take over without waiting. If this fails, it waits.
    pub async fn release(&self) {
        let release = async |name: String| {
            if let Some(mut lease) = self.leases.get_opt(&name).await?.filter(|lease| self.holds(lease)) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        let released = timeout(RELEASE_DEADLINE, join_all(self.names().into_iter().map(release))).await;
        if !released.is_ok_and(|results| results.iter().all(Result::is_ok)) {
            warn!(lease = self.name(), "cannot release the lease; it will run out");
        }
    }

    fn renew_deadline(&self) -> Duration {
        self.duration * 2 / 3
    }

    fn holds(&self, lease: &Lease) -> bool {
        holder(lease) == Some(&self.identity)
    }

    /// The shared one first, so that of two standbys only one gets any.
    fn names(&self) -> Vec<String> {
        let mut others = self.inherited_leases.lock().clone();
        others.insert(self.shard_lease.clone());
        others.retain(|name| Some(name) != self.shared_lease.as_ref());
        self.shared_lease.iter().cloned().chain(others).collect()
    }

    async fn take_all(&self, observer: &mut LeaseObserver, may_list: &mut bool) -> Result<bool, ApiServerError> {
        let mut found = self.read_all(may_list).await?;
        let (names, now) = (self.names(), Instant::now());
        // Each is looked at, so that their durations run side by side.
        let held =
            names.iter().filter(|name| !observer.observe_and_check_free(name, found.get(*name), &self.identity, now));
        if held.count() > 0 {
            return Ok(false);
        }
        for name in &names {
            self.write(name, found.remove(name)).await?;
        }
        Ok(true)
    }

    async fn read_all(&self, may_list: &mut bool) -> Result<Leases, ApiServerError> {
        let by_name = |lease: Lease| Some((lease.metadata.name.clone()?, lease));
        if let Some(shared_lease) = self.shared_lease.as_deref().filter(|_| *may_list) {
            match self.leases.list(&ListParams::default()).await.map_err(ApiServerError::from) {
                Err(error) if error.is_forbidden() => {
                    warn!(failure = %error, "may not list Leases, so a replica of 0.1.0 with other flags would go unnoticed");
                    *may_list = false;
                }
                listed => {
                    let (leases, mut inherited_leases) =
                        (listed?.into_iter().filter_map(by_name).collect(), self.inherited_leases.lock());
                    *inherited_leases = lease_names::inherited(&inherited_leases, &leases, shared_lease);
                    return Ok(leases);
                }
            }
        }
        let names = self.names();
        let found = try_join_all(names.iter().map(|name| self.leases.get_opt(name))).await?;
        Ok(found.into_iter().flatten().filter_map(by_name).collect())
    }

    /// False if one of them is another's.
    async fn renew_all(&self) -> Result<bool, ApiServerError> {
        let renew = async |name: String| match self.leases.get_opt(&name).await? {
            Some(lease) if !self.holds(&lease) => Ok(false),
            found => self.write(&name, found).await.map(|()| true),
        };
        Ok(!try_join_all(self.names().into_iter().map(renew)).await?.contains(&false))
    }

    /// Writes this replica in as the holder, if the Lease is still as `found`.
    async fn write(&self, name: &str, found: Option<Lease>) -> Result<(), ApiServerError> {
        let (exists, mut lease, now) = (found.is_some(), found.unwrap_or_default(), MicroTime(self.clock.now().wall));
        let was_held = self.holds(&lease);
        lease.metadata.name = Some(name.into());
        let spec = lease.spec.get_or_insert_default();
        if !was_held {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(self.duration.as_secs_f64().ceil() as i32);
        if exists {
            self.leases.replace(name, &PostParams::default(), &lease).await?;
        } else {
            self.leases.create(&PostParams::default(), &lease).await?;
        }
        Ok(())
    }
}
