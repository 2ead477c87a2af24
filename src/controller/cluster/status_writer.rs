//! The one place where an object's status is written, and where the transitions of its conditions become Events.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::warn;

use super::api_error::ApiServerError;
use super::event_target::EventTarget;
use super::events::Events;
use super::object_client::ObjectClient;
use crate::controller::cache::{CachedSpec, Object};
use crate::controller::conditions::{self, NewCondition, Status};
use crate::controller::injected_io::{Clock, Rng};
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::{Requeue, Retry};

/// `StatusRetry` is the back-off of one object's status writes, which its reconciler keeps between reconciles. The
/// error and the back-off are boxed, so that an object whose last write succeeded pays for only one pointer.
#[derive(Default)]
pub struct StatusRetry(Option<Box<FailedWrite>>);

struct FailedWrite {
    error: ApiServerError,
    backoff: Retry,
}

impl StatusRetry {
    /// Returns the time at which the status may be written again, if a back-off is still running.
    fn retry_at(&self, now: Instant) -> Option<Instant> {
        self.0.as_ref()?.backoff.blocked_until(now)
    }

    /// Returns the error of the last status write, if the back-off after it is still running.
    fn error_while_waiting(&self, now: Instant) -> Option<&ApiServerError> {
        self.retry_at(now)?;
        self.0.as_ref().map(|failed| &failed.error)
    }
}

pub struct StatusWriter<'a> {
    pub objects: &'a ObjectClient<'a>,
    pub events: &'a Events,
    pub clock: Clock,
    pub rng: Rng,
}

impl StatusWriter<'_> {
    /// Writes `status` with `new_conditions` as its conditions, unless the object has that status already, and records
    /// an Event for each notable change of `Ready` or `Delivering`. If the write fails, this returns when to reconcile
    /// the object again.
    pub async fn report<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        object: &mut Arc<Object<Spec>>,
        (mut status, new_conditions): (Spec::Status, Vec<NewCondition>),
        retry: &mut StatusRetry,
    ) -> Option<Requeue> {
        let now = self.clock.now();
        let generation = object.generation();
        let merged = conditions::merge(&*object.status, new_conditions, generation, now.wall);
        status.set_conditions(generation, merged);
        if status == *object.status {
            return None;
        }
        let before = object.status.clone();
        if self.write(key, object, &status, retry).await.is_err() {
            let retry_at = retry.retry_at(now.instant).unwrap_or(now.instant);
            return Some(Requeue::change(retry_at));
        }
        for transition in conditions::transitions(&*before, &status) {
            let event_target = EventTarget::of(key, object);
            if transition.status == "True" {
                self.events.normal(event_target, &transition.reason, &transition.message);
            } else {
                self.events.warning(event_target, &transition.reason, &transition.message);
            }
        }
        None
    }

    /// Writes a status as it is, and replaces `object` with the API server's reply. While the back-off after a failed
    /// write is still running, this makes no call and returns that write's error again.
    pub async fn write<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        object: &mut Arc<Object<Spec>>,
        status: &Spec::Status,
        retry: &mut StatusRetry,
    ) -> Result<(), ApiServerError> {
        if let Some(error) = retry.error_while_waiting(self.clock.now().instant) {
            return Err(error.clone());
        }
        let mut backoff = retry.0.take().map(|failed| failed.backoff).unwrap_or_default();
        let written = Box::pin(self.objects.write_status(key, object, status)).await;
        match written {
            Ok(updated) => {
                *object = updated;
                Ok(())
            }
            Err(error) => {
                if !error.is_conflict_or_not_found() {
                    warn!(failure = %error, "cannot write the status");
                }
                error.schedule_retry(&mut backoff, self.clock.now().instant, self.rng.jitter());
                retry.0 = Some(Box::new(FailedWrite { error: error.clone(), backoff }));
                Err(error)
            }
        }
    }
}
