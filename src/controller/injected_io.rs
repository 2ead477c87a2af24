//! The operator's injected dependencies: the API server, the network to GitLab, the wall clock and random numbers.
//!
//! The deterministic simulation that tests the operator replaces each of them with a fake, and pauses tokio's clock.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use crate::gitlab::transport::{self, Connector};

/// An `Environment` holds everything through which the controller reaches the outside world.
pub struct Environment {
    pub api_server: kube::Client,
    pub gitlab: Connector,
    pub clock: Clock,
    pub rng: Rng,
    /// This is the name of the pod that runs this replica. It identifies the replica in leader election and in Events.
    pub host: String,
}

impl Environment {
    pub fn real(api_server: kube::Client, request_timeout: Duration) -> Self {
        Self {
            api_server,
            gitlab: transport::network(request_timeout),
            clock: Clock(Timestamp::now),
            rng: Rng(|| fastrand::u64(..)),
            host: std::env::var("HOSTNAME").unwrap_or_else(|_| "glhook".into()),
        }
    }
}

/// A `Clock` reads the wall clock through a function that tests can replace.
#[derive(Clone, Copy)]
pub struct Clock(pub fn() -> Timestamp);

impl Clock {
    pub fn now(self) -> Now {
        Now { instant: Instant::now(), wall: self.0() }
    }
}

/// A `Now` is one moment on two clocks. Timers use the monotonic `instant`, and stored timestamps use `wall`.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub wall: Timestamp,
}

impl Now {
    /// Returns the moment on the monotonic clock at which `time` has just passed on the wall clock.
    pub fn instant_after(self, time: Timestamp) -> Instant {
        let time_left = Duration::try_from(time.duration_since(self.wall)).unwrap_or_default();
        self.instant + time_left + Duration::from_millis(10)
    }
}

/// An `Rng` draws random numbers through a function that tests can replace with a seeded one.
#[derive(Clone, Copy)]
pub struct Rng(pub fn() -> u64);

impl Rng {
    pub fn number(self) -> u64 {
        self.0()
    }

    pub fn jitter(self) -> Jitter {
        Jitter(self.number() as f64 / u64::MAX as f64)
    }
}

/// A `Jitter` is a random number from 0 to 1. It varies a delay, so that many objects do not retry at the same moment.
#[derive(Clone, Copy, Debug)]
pub struct Jitter(pub f64);

#[cfg(test)]
impl Now {
    /// Returns the moment that is `seconds` after a fixed start, for use in tests.
    pub fn at(seconds: u64) -> Self {
        static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        let elapsed = std::time::Duration::from_secs(seconds);
        Self { instant: *START + elapsed, wall: Timestamp::constant(1_800_000_000, 0) + elapsed }
    }
}
