//! Finds out whether a Set's template points outside the `destinations` of its connection's grants.
//!
//! This only gives the Set a clear status. Each child enforces the grants itself, with its own project and URL.

use crate::api::{HookSettings, Kind, ValueRef};
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{DesiredHook, Identity, SyncError};

/// Returns `NotPermitted` if no grant allows the destination of `template`. Returns `None` if only the children can
/// tell, as when the host depends on the project or a Secret is missing.
pub async fn error(ctx: &Context<'_>, set: &ObjectKey, template: &HookSettings) -> Option<SyncError> {
    let connection = ctx.cache.connection_of(set)?;
    let permit = ctx.cache.permit(&connection, set, template.prune_unmanaged).ok()?;
    if !permit.limits_destinations() {
        return None;
    }
    let mut values = Vec::new();
    for reference in template.url_variables.iter().filter_map(|variable| variable.reference()) {
        values.push((reference, ctx.secrets.read(set, reference).await.ok()?));
    }
    let lookup =
        |wanted: ValueRef| values.iter().find(|(reference, _)| *reference == wanted).map(|(_, value)| value.clone());
    let identity = Identity::new(ctx.owner, &set.namespace, &set.name);
    let origin = DesiredHook::with_any_url(Kind::ProjectWebhook, identity, template, &lookup).ok()?.origin()?;
    permit.for_destination(Some(&origin)).err()
}
