//! What can happen to a call or a watch, and how likely that is in the current storm.

use std::collections::BTreeMap;
use std::time::Duration;

/// No write lands later than this, which is within the three request timeouts that the operator allows.
pub const LATEST_COMMIT: Duration = Duration::from_secs(12);

#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub enum Fault {
    /// An error status, and no effect.
    Refused,
    /// The connection breaks, with no effect.
    Dropped,
    /// No effect and no reply, ever.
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
}

#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    GitLab,
    ApiServer,
    Lease,
    Watch,
    List,
}

/// Each with its weight.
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
    /// How often a channel has a fault, and which it can be.
    enabled: Vec<(Channel, f64, Vec<Fault>)>,
    pub counts: BTreeMap<&'static str, u64>,
}

impl Faults {
    /// Each storm has only some of the faults, so that the harsh ones do not hide what the mild ones would find.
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
        ];
    }

    pub fn disable(&mut self) {
        self.enabled.clear();
    }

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

pub fn up_to(longest: Duration) -> Duration {
    longest.mul_f64(fastrand::f64())
}
