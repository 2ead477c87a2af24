//! Reports the failed deliveries that `resendFailed` gives up on.

use super::failure_tracker::GivenUp;
use crate::controller::cluster::EventTarget;
use crate::controller::context::Context;

/// Counts the deliveries in the metrics, and publishes one Warning Event for all that have the same reason.
pub fn report(ctx: &Context, target: &EventTarget, mut given_up: Vec<GivenUp>) {
    while let Some(&GivenUp { entry, reason }) = given_up.first() {
        let count = given_up.extract_if(.., |other| other.reason == reason).count();
        let note = match count {
            1 => format!("the failed delivery {entry} is not sent again, because {reason}"),
            _ => format!("{count} failed deliveries are not sent again, such as {entry}, because {reason}"),
        };
        ctx.events.warning(target.clone(), "NotResent", &note);
        ctx.metrics.count_not_resent(target.own.key.kind, count);
    }
}
