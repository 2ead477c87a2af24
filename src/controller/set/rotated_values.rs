//! Finds the children that are Ready but have yet to send a changed Secret, ConfigMap or Flux Receiver to GitLab.
//!
//! Such a change does not raise a child's generation, and a child's status stays as it is until its turn comes, which
//! in a large Set can take minutes. So the Set compares each child's `status.fingerprint` with the present values.

use std::collections::BTreeSet;

use secrecy::{ExposeSecret, SecretString};

use super::child_template::Children;
use crate::api::{ConnectionRef, HookSettings, Kind, ValueRef};
use crate::controller::change_hashes::digest;
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{DesiredHook, Identity};

/// `RotatedValues` is what the search keeps between the reconciles of one Set.
#[derive(Default)]
pub struct RotatedValues {
    /// This is a hash of the values that every Ready child was last found to have. While they stay the same, no child
    /// is looked at.
    applied: Option<u64>,
}

impl RotatedValues {
    /// Returns the project IDs of the Ready children that wait to send a changed value. If the connection or a value
    /// cannot be read, there are none, because the children report that themselves without waiting for GitLab.
    pub async fn waiting_children(
        &mut self,
        ctx: &Context<'_>,
        set: &ObjectKey,
        connection: &ConnectionRef,
        children: &Children,
    ) -> BTreeSet<u64> {
        let ready = children.iter().filter(|(_, child)| child.is_ready());
        let ready =
            Vec::from_iter(ready.filter_map(|(id, child)| Some((*id, child, &child.spec.as_ref().ok()?.settings))));
        let Some(values) = read_values(ctx, set, ready.iter().map(|(_, _, settings)| *settings)).await else {
            return BTreeSet::new();
        };
        let present = digest(Vec::from_iter(values.iter().map(|(_, value)| value.expose_secret())));
        if values.is_empty() || self.applied == Some(present) {
            return BTreeSet::new();
        }
        let Ok(session) = ctx.session_manager.resolve(&set.namespace, connection).await else { return BTreeSet::new() };

        let key = &session.fingerprint_key;
        let lookup = |wanted: ValueRef| {
            values.iter().find(|(reference, _)| *reference == wanted).map(|(_, value)| value.clone())
        };
        let mut waiting = BTreeSet::new();
        for (id, child, settings) in ready {
            // The whole operator runs in one tokio task, so this yields from time to time to let the rest run.
            tokio::task::coop::consume_budget().await;
            let Some(fingerprint) = &child.status.fingerprint else { continue };
            let is_waiting = if key.is_key_of(fingerprint) {
                let identity = Identity::new(ctx.owner, &set.namespace, &child.name);
                let desired = DesiredHook::new(Kind::ProjectWebhook, identity, settings, &lookup);
                !desired.is_ok_and(|desired| desired.fingerprint(key) == *fingerprint)
            } else {
                // A fingerprint that was made with an earlier API token cannot be compared. The child counts as waiting
                // only if this process has seen the values change too.
                self.applied.is_some()
            };
            if is_waiting {
                waiting.insert(id);
            }
        }
        if waiting.is_empty() {
            self.applied = Some(present);
        }
        waiting
    }
}

/// Reads each value that any of the settings refers to, usually from the cache. Returns `None` if one cannot be read.
async fn read_values<'a>(
    ctx: &Context<'_>,
    set: &ObjectKey,
    all_settings: impl Iterator<Item = &'a HookSettings>,
) -> Option<Vec<(ValueRef<'a>, SecretString)>> {
    let mut values = Vec::new();
    for reference in all_settings.flat_map(HookSettings::references) {
        if values.iter().all(|(known, _)| *known != reference) {
            values.push((reference, ctx.secrets.read(set, reference).await.ok()?));
        }
    }
    Some(values)
}
