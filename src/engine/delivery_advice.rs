//! The explanations about deliveries that the operator and the command line both give.

use crate::gitlab::DeliveryError;

/// This note is for a group hook whose licence GitLab does not show.
pub const LICENCE_UNKNOWN: &str = "GitLab does not say whether the group has the Premium licence without which the \
                                   hook never fires, and a test does not prove it; push a commit to check";

/// This explanation is for a receiver that took too long to answer.
pub const TIMED_OUT: &str = "GitLab got no answer within its timeout, by default 10 s, though the receiver may have \
                             acted on the delivery; have the receiver answer first and work afterwards";

/// This explanation is for a test or a resend that GitLab did not send because of its silent mode.
pub const SILENT_MODE: &str = "GitLab is in silent mode, in which it delivers nothing; an administrator ends that \
                               under Settings > General > Silent Mode";

/// Explains why GitLab got no answer from a receiver, and gives the cure.
pub fn explain(error: DeliveryError) -> &'static str {
    match error {
        DeliveryError::UnparsableUrl => {
            "GitLab cannot parse the hook's URL, or one that the receiver redirects to; percent-encode each space, \
             each of |[]{}^\" and anything outside ASCII, in the values of URL variables too"
        }
        DeliveryError::NotConnected => "the receiver was not reached; check its address and that it is running",
        DeliveryError::Timeout => TIMED_OUT,
    }
}
