//! Which kind of resource stands for a hook on what.

use crate::api::Kind;
use crate::gitlab::{Scope, Target};

/// What an object of this kind names with `reference`.
pub fn target(kind: Kind, reference: impl ToString) -> Target {
    let scope = match kind {
        Kind::GroupWebhook => Scope::Group,
        Kind::SystemWebhook => Scope::Instance,
        _ => Scope::Project,
    };
    Target::new(scope, reference)
}

pub fn kind_on(target: &Target) -> Kind {
    match target.scope {
        Scope::Project => Kind::ProjectWebhook,
        Scope::Group => Kind::GroupWebhook,
        Scope::Instance => Kind::SystemWebhook,
    }
}
