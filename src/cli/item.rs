//! What a batch works on, and whether it writes.

use crate::api::Kind;
use crate::engine::Desired;
use crate::gitlab::Target;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Preview,
    Write,
}

/// One hook of the input.
pub struct Item {
    pub kind: Kind,
    pub target: Target,
    /// The project or group as people know it; a Set's child has only its ID.
    pub shown_as: String,
    pub desired: Desired,
    pub suspended: bool,
}
