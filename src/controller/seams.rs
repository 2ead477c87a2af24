//! Where the outside world comes in.

use std::cell::Cell;

use jiff::Timestamp;

use crate::gitlab::transport::Connector;

pub struct Seams {
    pub api_server: kube::Client,
    pub gitlab: Connector,
    pub clock: fn() -> Timestamp,
    /// The name of this replica's pod.
    pub host: String,
}

thread_local! {
    pub static CLOCK: Cell<fn() -> Timestamp> = const { Cell::new(Timestamp::now) };
}

pub fn now() -> Timestamp {
    CLOCK.get()()
}
