//! This module defines the faults that can be injected into a call or a watch, and how likely they are in a round.

use std::collections::BTreeMap;
use std::time::Duration;

/// No write commits later than this after it was sent, which is within the three request timeouts that the operator
/// allows.
pub const LATEST_COMMIT: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub enum Fault {
    /// The server answers with an error status, and the call has no effect.
    Refused,
    /// The connection breaks, and the call has no effect.
    Dropped,
    /// The call has no effect and never gets a reply.
    Swallowed,
    Slow,
    /// The connection breaks, and the call takes effect later.
    Late,
    ReplyLost,
    CrashBefore,
    /// The caller dies, and the call takes effect later.
    CrashDuring,
    WatchLag,
    /// The watch expires, so the next list skips what happened meanwhile.
    WatchGap,
    /// The watch repeats old events.
    WatchRewind,
    /// A list comes from a server that is behind.
    StaleList,
    /// Every replica is frozen in the middle of its work, for longer than a leader may go without renewing its Lease.
    Freeze,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    GitLab,
    ApiServer,
    Lease,
    Watch,
    List,
    Clock,
}

/// These faults can be injected into a call. Each is listed with its relative weight.
const CALL_FAULTS: [(Fault, usize); 8] = [
    (Fault::Refused, 12),
    (Fault::Dropped, 6),
    (Fault::Swallowed, 3),
    (Fault::Slow, 8),
    (Fault::Late, 10),
    (Fault::ReplyLost, 10),
    (Fault::CrashBefore, 1),
    (Fault::CrashDuring, 2),
];

#[derive(Default)]
pub struct Faults {
    /// Each entry gives a channel, the probability of a fault on it, and the faults to choose from.
    enabled: Vec<(Channel, f64, Vec<Fault>)>,
    pub counts: BTreeMap<&'static str, u64>,
}

impl Faults {
    /// Chooses the faults and rates for a round. A round enables only some faults, so that the severe ones do not hide
    /// the bugs that the mild ones would find.
    pub fn randomize(&mut self, allow_stale_reads: bool) {
        let some = |faults: &[(Fault, usize)]| {
            let chosen = faults.iter().filter(|_| fastrand::u8(0..3) > 0);
            chosen.flat_map(|(fault, weight)| vec![*fault; *weight]).collect()
        };
        let back = usize::from(allow_stale_reads);
        let watch_faults = [(Fault::WatchLag, 4), (Fault::WatchGap, 1), (Fault::WatchRewind, back)];
        let rate = |rates: [f64; 4]| rates[fastrand::usize(0..4)];
        self.enabled = vec![
            (Channel::GitLab, rate([0.0, 0.15, 0.3, 0.45]), some(&CALL_FAULTS)),
            (Channel::ApiServer, rate([0.0, 0.05, 0.15, 0.3]), some(&CALL_FAULTS)),
            (Channel::Lease, rate([0.0, 0.0, 0.02, 0.1]), some(&CALL_FAULTS[..6])),
            (Channel::Watch, rate([0.0, 0.05, 0.2, 0.5]), some(&watch_faults)),
            (Channel::List, rate([0.0, 0.0, 0.3, 0.6]), some(&[(Fault::StaleList, back)])),
            (Channel::Clock, rate([0.0, 0.0, 0.1, 0.2]), vec![Fault::Freeze]),
        ];
    }

    pub fn disable(&mut self) {
        self.enabled.clear();
    }

    /// Decides at random whether the next call on a channel has a fault, and counts the fault if so.
    pub fn draw(&mut self, channel: Channel) -> Option<Fault> {
        let (_, rate, faults) = self.enabled.iter().find(|(of, ..)| *of == channel)?;
        if fastrand::f64() >= *rate {
            return None;
        }
        let fault = *fastrand::choice(faults)?;
        self.count(fault.into());
        Some(fault)
    }

    pub fn count(&mut self, fault: &'static str) {
        *self.counts.entry(fault).or_default() += 1;
    }
}

/// Returns a random duration of at most `longest`.
pub fn up_to(longest: Duration) -> Duration {
    longest.mul_f64(fastrand::f64())
}
