//! The one place where a status is written, and the turns of its conditions are announced.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::warn;

use super::api_error::ApiServerError;
use super::event_target::EventTarget;
use super::events::Events;
use super::object_client::ObjectClient;
use crate::controller::cache::{CachedSpec, Object};
use crate::controller::conditions::{self, NewCondition, Status};
use crate::controller::environment::{Clock, Rng};
use crate::controller::key::ObjectKey;
use crate::controller::queue::{Requeue, Retry};

/// Why the last write to an object's status failed, and when the next may be made.
#[derive(Default)]
pub struct StatusRetry(Option<Box<(ApiServerError, Retry)>>);

impl StatusRetry {
    fn waiting(&self, now: Instant) -> Option<(&ApiServerError, Instant)> {
        let (error, retry) = self.0.as_deref()?;
        Some((error, retry.waiting(now)?))
    }
}

pub struct StatusWriter<'a> {
    pub objects: &'a ObjectClient<'a>,
    pub events: &'a Events,
    pub clock: Clock,
    pub rng: Rng,
}

impl StatusWriter<'_> {
    /// Writes `status` with `new_conditions` as its conditions, if that is a change. Gives the time to try again, if it must.
    pub async fn report<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        object: &mut Arc<Object<Spec>>,
        (mut status, new_conditions): (Spec::Status, Vec<NewCondition>),
        retry: &mut StatusRetry,
    ) -> Option<Requeue> {
        let (now, generation) = (self.clock.now(), object.generation());
        status.set_conditions(generation, conditions::merge(&*object.status, new_conditions, generation, now.wall));
        if status == *object.status {
            return None;
        }
        let before = object.status.clone();
        if self.write(key, object, &status, retry).await.is_err() {
            return Some(Requeue::change(retry.waiting(now.instant).map_or(now.instant, |(_, at)| at)));
        }
        for transition in conditions::transitions(&*before, &status) {
            let announce = if transition.status == "True" { Events::normal } else { Events::warning };
            announce(self.events, EventTarget::of(key, object), &transition.reason, &transition.message);
        }
        None
    }

    /// While `retry` says to wait, it fails as the last write did, with no call.
    pub async fn write<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        object: &mut Arc<Object<Spec>>,
        status: &Spec::Status,
        retry: &mut StatusRetry,
    ) -> Result<(), ApiServerError> {
        if let Some((error, _)) = retry.waiting(self.clock.now().instant) {
            return Err(error.clone());
        }
        let mut earlier = retry.0.take().map(|failed| failed.1).unwrap_or_default();
        *object = Box::pin(self.objects.write_status(key, object, status)).await.inspect_err(|error| {
            if !error.is_outdated() {
                warn!(failure = %error, "cannot write the status");
            }
            error.put_off(&mut earlier, self.clock.now().instant, self.rng.jitter());
            retry.0 = Some(Box::new((error.clone(), earlier)));
        })?;
        Ok(())
    }
}
