//! Which kind of resource stands for a hook on what.

use crate::api::Kind;
use crate::gitlab::{HookScope, Target};

/// What an object of this kind names with `reference`.
pub fn target(kind: Kind, reference: impl ToString) -> Target {
    let scope = match kind {
        Kind::GroupWebhook => HookScope::Group,
        Kind::SystemWebhook => HookScope::Instance,
        _ => HookScope::Project,
    };
    Target::new(scope, reference)
}

pub fn kind_on(target: &Target) -> Kind {
    match target.scope {
        HookScope::Project => Kind::ProjectWebhook,
        HookScope::Group => Kind::GroupWebhook,
        HookScope::Instance => Kind::SystemWebhook,
    }
}
