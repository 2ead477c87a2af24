//! A pass from start to end: gather, decide, call, report.

use std::time::Duration;

use super::pass::{Halt, Inputs, Pass, Reconciler};
use crate::api::WebhookStatus;
use crate::controller::connection::{SessionError, require_reachable};
use crate::controller::key::ObjectKey;
use crate::controller::schedule::{Attempt, Dequeued, Requeue, Schedule, digest};
use crate::controller::seams::Now;
use crate::controller::webhook::deletion::Grace;
use crate::controller::webhook::life::{self, Life, Step, Visit};
use crate::controller::webhook::lost_writes::Writes;
use crate::controller::webhook::memory::Memory;
use crate::controller::webhook::{places, report};
use crate::gitlab::Priority;

/// The interval of an object whose spec cannot be read.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(600);

impl Reconciler<'_> {
    pub async fn reconcile(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let (object, is_check_early) = (self.cache.webhooks.get(key), self.cache.checks.take_early_check(key));
        let uid = object.as_ref().map(|object| object.uid());
        let remembered = self.states.take(key).filter(|memory| Some(&*memory.uid) == uid);
        if remembered.is_none() {
            self.deliveries.dismiss(key);
        }
        let Some(object) = object else {
            self.cache.checks.set(key, None);
            return None;
        };
        // One with a status has been in another shard, which a gap in the watch can hide.
        let is_just_created =
            self.cache.expectations.take(key, object.uid()).await && object.status.conditions.is_empty();
        let mut memory = remembered.unwrap_or_else(|| Box::new(Memory::recover(&object, self.horizon())));
        if is_just_created {
            memory.writes = Writes::NoneEver;
        }
        memory.catch_up(&object, self.horizon());
        if is_check_early {
            memory.distrust(self.clock.now().instant);
        }

        let mut pass = Pass {
            with: self,
            key,
            dequeued,
            object,
            facts: memory.facts(),
            memory: &mut memory,
            has_found_work: false,
        };
        if pass.object.is_deleting() {
            pass.finalize().await
        } else {
            pass.sync().await
        }
        if is_just_created {
            pass.take_back_unused_record().await;
        }
        let next = pass.report().await;
        pass.memory.end_pass(&pass.object, pass.facts);
        self.cache.checks.set(key, memory.schedule.check_due());
        self.states.keep(key, memory);
        next
    }
}

impl Pass<'_> {
    async fn sync(&mut self) {
        let object = self.object.clone();
        let inputs = match &object.spec {
            Ok(spec) if spec.settings.suspend => {
                self.with.deliveries.pause(self.key);
                (self.memory.life, self.memory.schedule) = (Life::Suspended, Schedule::Due);
                return;
            }
            Ok(spec) => self.gather(spec).await,
            Err(error) => Err(error.clone()),
        };
        let (situation, now, memory) = (self.situation(&inputs), self.with.clock.now(), &*self.memory);
        match life::decide(&memory.life, &memory.writes, &memory.schedule, &situation, now) {
            Step::Rest => {}
            Step::Resume => {
                self.memory.life = Life::RESUMED;
                self.memory.schedule =
                    Schedule::resumed(self.attempt(situation.stimulus(&self.memory.life), Priority::Routine), now);
            }
            Step::Check => {
                self.memory.schedule = memory.schedule.with_check_for(situation.stimulus(&memory.life), now.instant)
            }
            Step::Visit(visit) => {
                if memory.life == Life::Recovered && memory.writes != Writes::NoneEver && !self.places().is_empty() {
                    self.memory.writes = memory.writes.clone().and(Writes::Unfinished { until: self.with.horizon() });
                }
                let visited = match inputs {
                    Ok(inputs) => Box::pin(self.visit(&inputs, visit)).await,
                    Err(error) => Ok(Life::Failing(error)),
                };
                let life = match visited {
                    Ok(life) => life,
                    Err(session_error) => {
                        match self.postponed(situation.stimulus(&self.memory.life), visit, &session_error) {
                            Some(schedule) => return self.memory.schedule = schedule,
                            None => Life::Failing(session_error.error),
                        }
                    }
                };
                self.enter(situation.stimulus(&life), life, visit.priority, now);
            }
        }
    }

    async fn visit(&mut self, inputs: &Inputs<'_>, visit: Visit) -> Result<Life, SessionError> {
        require_reachable(&inputs.session)?;
        match self.converge(inputs, visit).await {
            Err(Halt(Life::Failing(error))) => Err(self.with.outages.diagnose(&inputs.session, error).await),
            Ok(life) | Err(Halt(life)) => Ok(life),
        }
    }

    /// `None` if the status must tell of the trouble.
    fn postponed(&self, stimulus: u64, visit: Visit, session_error: &SessionError) -> Option<Schedule> {
        let why = session_error.postponement().filter(|_| visit.can_wait && !self.has_found_work)?;
        let (now, jitter) = (self.with.clock.now().instant, self.with.rng.jitter());
        self.memory.schedule.postponed(self.attempt(stimulus, visit.priority), why, now, jitter)
    }

    /// A child that has not got as far as a write must be as free to go as any such object, whoever leads then. If this
    /// fails, its deletion only takes longer.
    async fn take_back_unused_record(&mut self) {
        if self.memory.writes == Writes::NoneEver && self.object.has_finalizer() && !self.object.is_deleting() {
            _ = self.erase_from_record(places::no_record(&self.object)).await;
        }
    }

    async fn finalize(&mut self) {
        self.with.deliveries.dismiss(self.key);
        if !self.object.has_finalizer() {
            return;
        }
        // A new token or grant is worth a try at once; anything else waits for the back-off.
        let access = self.digest_of_access().await;
        let (stimulus, now) = (digest((self.object.generation(), self.request(), access)), self.with.clock.now());
        if let Some(priority) = self.memory.schedule.due(stimulus, self.dequeued.line, now) {
            match Box::pin(self.release(now)).await {
                Ok(()) => self.with.metrics.count_reconcile(self.key.kind, now.instant, None),
                Err(Halt(life)) => self.enter(stimulus, life, priority, now),
            }
        }
    }

    /// Takes up the state that calls which `began` then have led to, and sets when the next are due.
    fn enter(&mut self, stimulus: u64, life: Life, priority: Priority, began: Now) {
        let (with, now) = (self.with, self.with.clock.now());
        let attempt = self.attempt(stimulus, priority);
        let memory = &mut *self.memory;
        if life.is_interrupted() {
            memory.schedule.retry(attempt, None, now, with.rng.jitter());
        } else {
            memory.schedule.finish(attempt, life.error(), now, with.rng.jitter());
            with.metrics.count_reconcile(self.key.kind, began.instant, life.error());
        }
        if let Some(error) = life.error() {
            tracing::debug!(reason = %error.reason, "{error}");
            with.deliveries.pause(self.key);
        }
        let waiting_since = match &life {
            Life::Moving { since, .. } => Some(*since),
            _ => self.object.deleted_at,
        };
        let grace_end = waiting_since.map(|since| Grace::new(since, with.deletion_grace).ends);
        let deadlines = [memory.writes.until(), grace_end].into_iter().flatten();
        deadlines
            .filter(|deadline| *deadline > began.wall)
            .for_each(|deadline| memory.schedule.not_after(deadline, now));
        memory.life = life;
    }

    /// Writes the status if it has changed, and says when the next pass is due.
    async fn report(&mut self) -> Option<Requeue> {
        if self.object.is_deleting() && !self.object.has_finalizer() {
            return None;
        }
        let spec = self.object.spec.as_ref().ok().and_then(|spec| spec.settings.delivery.as_deref());
        let (Memory { life, writes, schedule, status_retry, .. }, facts) = (&mut *self.memory, &mut self.facts);
        let untested = facts.delivery.as_mut().and_then(|status| self.with.deliveries.collect(self.key, spec, status));
        let Some(new_conditions) = report::new_conditions(life, untested.as_ref(), facts) else {
            return schedule.next();
        };
        let status = WebhookStatus { pending_writes: writes.pending(), ..facts.clone() };
        let retry =
            self.with.status_writer.report(self.key, &mut self.object, (status, new_conditions), status_retry).await;
        Requeue::earliest([schedule.next(), retry])
    }

    fn attempt(&self, stimulus: u64, priority: Priority) -> Attempt {
        let offset = self.object.shareable_list(&self.facts).map_or_else(|| digest(self.object.uid()), digest);
        Attempt { inputs: stimulus, priority, offset, interval: self.interval() }
    }

    fn interval(&self) -> Duration {
        self.object.spec.as_ref().map_or(FALLBACK_INTERVAL, |spec| spec.settings.interval.get())
    }
}
