//! Maps the kinds of glhook's resources to what their hooks are on in GitLab, which is a project, a group or the whole
//! instance, and back.

use crate::api::Kind;
use crate::gitlab::{HookScope, Target};

/// Returns the project, group or instance that an object of this kind means by `reference`, which is a path or an ID.
pub fn target_for_kind(kind: Kind, reference: impl ToString) -> Target {
    let scope = match kind {
        Kind::GroupWebhook => HookScope::Group,
        Kind::SystemWebhook => HookScope::Instance,
        _ => HookScope::Project,
    };
    Target::new(scope, reference)
}

/// Returns the kind of resource that manages a hook on `target`.
pub fn kind_for_target(target: &Target) -> Kind {
    match target.scope {
        HookScope::Project => Kind::ProjectWebhook,
        HookScope::Group => Kind::GroupWebhook,
        HookScope::Instance => Kind::SystemWebhook,
    }
}
