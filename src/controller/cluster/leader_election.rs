//! Leader election on Kubernetes Leases, as in client-go's `leaderelection`. A Lease is taken or renewed by an update
//! that names the resource version which was read, so only one of two competing replicas succeeds. [`lease_names`] says
//! which Leases a replica must hold.
//!
//! A standby takes a Lease only after it has seen no renewal for the Lease's whole duration. The leader stops writing
//! after two thirds of that duration, counted from before it sent its last successful renewal. So the old leader has
//! stopped before a new one starts.
//!
//! kube has no leader election. The crates kube-lease-manager and kube-leader-election are not used, because by their
//! docs each handles a single Lease where a replica here may need several, and the second has no fencing.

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
use super::leader_write_fence::Fence;
use super::lease_expiry::LeaseObserver;
use super::lease_names::{self, Leases, holder};
use super::startup::Installation;
use crate::controller::injected_io::Clock;

/// A new leader keeps renewing the Leases that it took over from replicas of glhook 0.1.0 for this many lease
/// durations. By default that is ten minutes, which is when a Deployment gives up on a rollout.
const DURATIONS_IN_A_ROLLOUT: u32 = 40;
/// At shutdown, the leader spends at most this long on releasing its Leases.
const RELEASE_DEADLINE: Duration = Duration::from_secs(2);

pub struct LeaderElector {
    leases: Api<Lease>,
    /// This is the name of the Lease from `--lease-name`. The leader holds it besides `shard_lease`, which is named
    /// after the operator's `--owner-id`, `--namespace` and `--selector`.
    shared_lease: Option<String>,
    shard_lease: String,
    /// These Leases were held by replicas of glhook 0.1.0. The leader holds them too during a rollout, so that no old
    /// replica leads beside it.
    inherited_leases: Mutex<BTreeSet<String>>,
    /// This replica writes this string into a Lease as its `holderIdentity`.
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

    /// Returns the name by which logs and metrics identify this election. It is that of the Lease which all replicas
    /// with the same `--owner-id`, `--namespace` and `--selector` compete for.
    pub fn name(&self) -> &str {
        &self.shard_lease
    }

    /// Waits until this replica holds all of its Leases, and returns a [`Fence`] with the time until which it may write
    /// to Kubernetes and GitLab.
    pub async fn acquire(&self) -> Fence {
        let mut observer = LeaseObserver::default();
        let mut may_list = true;
        let poll_interval = (self.duration / 10).min(Duration::from_secs(1));
        loop {
            let started = Instant::now();
            let mut wait = poll_interval;
            let taken = timeout(self.renew_deadline() / 2, self.take_all(&mut observer, &mut may_list)).await;
            match taken.unwrap_or(Err(ApiServerError::TimedOut)) {
                Ok(true) => return Fence::OpenUntil(Arc::new(Mutex::new(started + self.renew_deadline()))),
                Ok(false) => {}
                // A conflict is not logged, since it only means that another replica wrote the Lease first.
                Err(error) if error.is_conflict_or_not_found() => {}
                Err(error) => {
                    warn!(lease = self.name(), failure = %error, "cannot take the lease");
                    wait = wait.max(error.retry_after().unwrap_or_default());
                }
            }
            sleep(wait).await;
        }
    }

    /// Keeps renewing the Leases, and after each renewal extends the time in `fence` until which this replica may
    /// write. When another replica has taken a Lease, or no renewal has succeeded in time, this forbids further writes
    /// and returns.
    pub async fn hold(&self, fence: &Fence) {
        let Fence::OpenUntil(open_until) = fence else { return };
        let rollout_ends = Instant::now() + self.duration * DURATIONS_IN_A_ROLLOUT;
        loop {
            if Instant::now() >= rollout_ends {
                self.inherited_leases.lock().clear();
            }
            let deadline = *open_until.lock();
            let last_renewal = deadline - self.renew_deadline();
            match timeout_at(deadline, self.renew(last_renewal)).await {
                // A successful renewal extends the deadline for this replica's writes only if that deadline has not
                // passed yet. A process that was frozen can see the reply later than that, and must not start writing
                // again.
                Ok(Some(started)) if fence.is_open() => *open_until.lock() = started + self.renew_deadline(),
                _ => break,
            }
        }
        *open_until.lock() = Instant::now();
    }

    /// Tries to renew the Leases until one attempt succeeds, and returns the time at which that attempt started.
    /// Returns `None` if another replica holds one of the Leases.
    ///
    /// Renewal attempts start at a fixed period and do not wait for each other, so neither a lost request nor a slow
    /// API server costs this replica its leadership.
    async fn renew(&self, last_renewal: Instant) -> Option<Instant> {
        let retry_period = self.duration / 6;
        let mut ticks = interval_at(last_renewal + retry_period, retry_period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let attempt = async || {
            let started = Instant::now();
            let renewed = self.renew_all().await;
            (started, renewed)
        };
        let mut attempts = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some((started, renewed)) = attempts.next() => match renewed {
                    Ok(true) => return Some(started),
                    Ok(false) => return None,
                    Err(error) => warn!(lease = self.name(), failure = %error, "cannot renew the lease"),
                },
                _ = ticks.tick() => attempts.push(attempt()),
            }
        }
    }

    /// Clears the holder of each Lease that this replica holds, so that a standby can take over at once. If that fails,
    /// the standby waits for the Leases to expire.
    pub async fn release(&self) {
        let release = async |name: String| {
            if let Some(mut lease) = self.leases.get_opt(&name).await?
                && self.holds(&lease)
            {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.leases.replace(&name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        let results = timeout(RELEASE_DEADLINE, join_all(self.names().into_iter().map(release))).await;
        let are_all_released = results.is_ok_and(|results| results.iter().all(Result::is_ok));
        if !are_all_released {
            warn!(lease = self.name(), "cannot release the lease; a standby must wait for it to expire");
        }
    }

    /// Returns how long the leader may go on writing after it has started a renewal of its Leases that succeeds.
    fn renew_deadline(&self) -> Duration {
        self.duration * 2 / 3
    }

    fn holds(&self, lease: &Lease) -> bool {
        holder(lease) == Some(&self.identity)
    }

    /// Returns the names of all the Leases that this replica must hold, in the order in which it takes them. The Lease
    /// from `--lease-name` comes first, so that of two competing standbys the loser takes none of the others.
    fn names(&self) -> Vec<String> {
        let mut others = self.inherited_leases.lock().clone();
        others.insert(self.shard_lease.clone());
        others.retain(|name| Some(name) != self.shared_lease.as_ref());
        self.shared_lease.iter().cloned().chain(others).collect()
    }

    /// Makes one attempt to take all the Leases. Returns false, and writes nothing, if another replica still holds one
    /// of them.
    async fn take_all(&self, observer: &mut LeaseObserver, may_list: &mut bool) -> Result<bool, ApiServerError> {
        let mut found = self.read_all(may_list).await?;
        let names = self.names();
        let now = Instant::now();
        let existing = || names.iter().filter_map(|name| found.get_key_value(name));
        // The wait for each Lease to expire is started before any is tested, so that they all expire in parallel and
        // not one after another.
        for (name, lease) in existing() {
            observer.observe(name, lease, now);
        }
        if !existing().all(|(name, lease)| observer.may_take(name, lease, &self.identity, now)) {
            return Ok(false);
        }
        for name in &names {
            self.write(name, found.remove(name)).await?;
        }
        Ok(true)
    }

    /// Reads the Leases that this replica must hold.
    ///
    /// With `--lease-name`, all the Leases in the operator's namespace are listed, to update the set of those that must
    /// be taken over from replicas of glhook 0.1.0. If RBAC forbids that list, `may_list` is cleared, and from then on
    /// the Leases are read by name.
    async fn read_all(&self, may_list: &mut bool) -> Result<Leases, ApiServerError> {
        if *may_list && let Some(shared_lease) = &self.shared_lease {
            match self.leases.list(&ListParams::default()).await.map_err(ApiServerError::from) {
                Ok(listed) => {
                    let leases = by_name(listed);
                    let mut inherited = self.inherited_leases.lock();
                    *inherited = lease_names::inherited(&inherited, &leases, shared_lease);
                    return Ok(leases);
                }
                Err(error) if error.is_forbidden() => {
                    warn!(
                        failure = %error,
                        "the operator may not list Leases, so it cannot detect a replica of 0.1.0 that has other flags"
                    );
                    *may_list = false;
                }
                Err(error) => return Err(error),
            }
        }
        let names = self.names();
        let found = try_join_all(names.iter().map(|name| self.leases.get_opt(name))).await?;
        Ok(by_name(found.into_iter().flatten()))
    }

    /// Makes one attempt to renew all the Leases, and creates any that has been deleted. Returns false if one of them
    /// no longer names this replica as its holder.
    async fn renew_all(&self) -> Result<bool, ApiServerError> {
        let renew = async |name: String| {
            let found = self.leases.get_opt(&name).await?;
            if found.as_ref().is_some_and(|lease| !self.holds(lease)) {
                return Ok(false);
            }
            self.write(&name, found).await?;
            Ok::<_, ApiServerError>(true)
        };
        let renewed = try_join_all(self.names().into_iter().map(renew)).await?;
        Ok(renewed.into_iter().all(|is_held| is_held))
    }

    /// Writes a Lease with this replica as its holder and a new renewal time. `found` is the Lease as it was just read,
    /// or `None` if it did not exist. The write fails with a conflict if another replica has written the Lease since.
    async fn write(&self, name: &str, found: Option<Lease>) -> Result<(), ApiServerError> {
        let exists = found.is_some();
        let mut lease = found.unwrap_or_default();
        let now = MicroTime(self.clock.now().wall);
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

fn by_name(leases: impl IntoIterator<Item = Lease>) -> Leases {
    leases.into_iter().filter_map(|lease| Some((lease.metadata.name.clone()?, lease))).collect()
}
