//! The one place where conditions are written and their turns announced.

use std::fmt::Debug;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use tracing::warn;

use super::api::backoff_after;
use super::events::Events;
use super::objects::Objects;
use crate::controller::conditions::{self, Finding, Status};
use crate::controller::key::Key;
use crate::controller::known::{Object, Stored};
use crate::controller::schedule::{Next, Retry};
use crate::controller::seams::{Chance, Clock};

pub struct Reporter<'a> {
    pub objects: &'a Objects<'a>,
    pub events: &'a Events,
    pub clock: Clock,
    pub chance: Chance,
}

impl Reporter<'_> {
    /// Writes `status` with `findings` as its conditions, if that is a change. Gives the time to try again, if it must.
    pub async fn report<Spec, S: Status>(
        &self,
        key: &Key,
        object: &mut Arc<Object<Spec, S>>,
        (mut status, findings): (S, Vec<Finding>),
        retry: &mut Retry,
    ) -> Option<Next>
    where
        Object<Spec, S>: Stored + Clone + Debug + DeserializeOwned,
    {
        let (now, generation) = (self.clock.now(), object.generation());
        status.set_conditions(generation, conditions::merge(&object.status, findings, generation, now.wall));
        if status == object.status {
            return None;
        }
        if let Some(at) = retry.waiting(now.instant) {
            return Some(Next::change(at));
        }
        match Box::pin(self.objects.write_status(key, object, &status)).await {
            Ok(written) => {
                for turned in conditions::turned(&object.status, &status) {
                    let announce = if turned.status == "True" { Events::normal } else { Events::warning };
                    announce(self.events, key, object.uid(), &turned.reason, &turned.message);
                }
                (*object, *retry) = (written, Retry::default());
                None
            }
            Err(failure) => {
                if !failure.is_outdated() {
                    warn!(%failure, "cannot write the status");
                }
                Some(Next::change(retry.fail(
                    backoff_after(&failure),
                    failure.retry_after(),
                    self.clock.now().instant,
                    self.chance.jitter(),
                )))
            }
        }
    }
}
