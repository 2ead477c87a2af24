//! Where the outside world comes in. A simulation puts its own behind each, and pauses tokio's clock.

use jiff::Timestamp;
use tokio::time::Instant;

use crate::gitlab::transport::{self, Connector};

pub struct Environment {
    pub api_server: kube::Client,
    pub gitlab: Connector,
    pub clock: Clock,
    pub rng: Rng,
    /// The name of this replica's pod.
    pub host: String,
}

impl Environment {
    pub fn real(api_server: kube::Client, request_timeout: std::time::Duration) -> Self {
        Self {
            api_server,
            gitlab: transport::network(request_timeout),
            clock: Clock(Timestamp::now),
            rng: Rng(|| fastrand::u64(..)),
            host: std::env::var("HOSTNAME").unwrap_or_else(|_| "glhook".into()),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Clock(pub fn() -> Timestamp);

impl Clock {
    pub fn now(self) -> Now {
        Now { instant: Instant::now(), wall: self.0() }
    }
}

/// One moment on both clocks: timers go by the first, and what is stored by the second.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub instant: Instant,
    pub wall: Timestamp,
}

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

/// A random number from 0 to 1, for a decision that must not make objects act in step.
#[derive(Clone, Copy, Debug)]
pub struct Jitter(pub f64);

#[cfg(test)]
impl Now {
    /// So many seconds into a test.
    pub fn at(seconds: u64) -> Self {
        static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        let elapsed = std::time::Duration::from_secs(seconds);
        Self { instant: *START + elapsed, wall: Timestamp::constant(1_800_000_000, 0) + elapsed }
    }
}
