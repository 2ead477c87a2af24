//! What a batch works on, whether it writes, and what came of it.

use std::collections::BTreeSet;

use crate::api::Kind;
use crate::engine::Desired;
use crate::gitlab::{Scope, Target};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Preview,
    Write,
}

/// A project or group.
pub struct Place {
    pub target: Target,
    /// As people know it; a Set's child has only its ID.
    pub shown_as: String,
    /// An object of the input that names it, as `namespace/name`.
    pub named_by: String,
}

impl Place {
    pub fn kind(&self) -> Kind {
        if self.target.scope == Scope::Group { Kind::GroupWebhook } else { Kind::ProjectWebhook }
    }
}

/// One hook of the input.
pub struct Item {
    pub place: Place,
    pub desired: Desired,
    pub suspended: bool,
}

pub struct Converged {
    /// Unless it failed or is suspended: the hooks that its plan accounts for.
    pub hooks: Option<BTreeSet<u64>>,
    /// By ID, if GitLab showed that.
    pub target: Target,
}
