//! Records which settings in `spec.delivery` cannot work and why, for the `Delivering` condition. Nothing in this file
//! calls GitLab or reads the clock.

use std::time::Duration;

use tokio::time::Instant;

use super::worker_job::DeliveryRequest;
use crate::api::Delivery;
use crate::engine::resend;
use crate::engine::{Reason, SyncError};
use crate::gitlab::is_never_logged;

/// In the message of the `Delivering` condition, the description of the failing settings follows these words. A
/// restarted operator finds the description there, and keeps it until it has tried the settings itself.
pub const SETTINGS_FAIL: &str = "part of spec.delivery cannot work: ";

/// A `Step` is a part of a delivery worker's run that can fail while the others work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Reenable,
    FindFailures,
    Resend,
    Monitor,
}

impl Step {
    fn setting(self) -> &'static str {
        match self {
            Self::Reenable => "reenable",
            Self::FindFailures | Self::Resend => "resendFailed",
            Self::Monitor => "monitor",
        }
    }

    fn is_wanted_by(self, spec: &Delivery) -> bool {
        match self {
            Self::Reenable => spec.reenable,
            Self::FindFailures | Self::Resend => spec.resend_failed.is_some(),
            Self::Monitor => spec.monitor,
        }
    }
}

#[derive(Debug)]
struct Failure {
    step: Step,
    error: SyncError,
    since: Instant,
    /// The step has failed for long enough to be reported.
    is_lasting: bool,
}

/// Returns how long a step must keep failing with `error` before the status reports it. An error that may pass by
/// itself gets time to do so, and tests and resends wait for their rate limit as a matter of course.
fn grace_period(error: &SyncError) -> Duration {
    match error.reason {
        Reason::RateLimited => Duration::from_mins(15),
        Reason::GitLabUnavailable => Duration::from_secs(12),
        _ => Duration::ZERO,
    }
}

/// `FailingSettings` holds the steps of one delivery worker whose latest attempt failed.
#[derive(Debug, Default)]
pub struct FailingSettings {
    /// The failures are sorted by their step.
    failures: Vec<Failure>,
    /// This is true once this process knows of each step whether it works.
    is_known: bool,
}

impl FailingSettings {
    pub fn fail(&mut self, step: Step, error: &SyncError, now: Instant) {
        let position = self.failures.binary_search_by_key(&step, |failure| failure.step).unwrap_or_else(|position| {
            self.failures.insert(position, Failure { step, error: error.clone(), since: now, is_lasting: false });
            position
        });
        let failure = &mut self.failures[position];
        // Refused requests can use up a rate limit, which must not then hide the refusal.
        if grace_period(error) <= grace_period(&failure.error) {
            failure.error = error.clone();
        }
        failure.is_lasting |= now - failure.since >= grace_period(error);
    }

    pub fn clear(&mut self, step: Step) {
        self.failures.retain(|failure| failure.step != step);
    }

    /// Forgets the failures of the steps that `spec` no longer asks for.
    pub fn keep_wanted(&mut self, spec: &Delivery) {
        self.failures.retain(|failure| failure.step.is_wanted_by(spec));
    }

    /// Records that a run has tried each step that was due.
    pub fn finish_run(&mut self) {
        self.is_known |= self.failures.iter().all(|failure| failure.is_lasting);
    }

    pub fn is_failing(&self, step: Step) -> bool {
        self.failures.iter().any(|failure| failure.step == step && failure.is_lasting)
    }

    /// Returns the text that names each failing setting with its cause, or `None` if all work. `stored` is that text in
    /// the stored status, which stands until this process knows better.
    pub fn describe(&self, stored: Option<&str>) -> Option<String> {
        if !self.is_known && stored.is_some() {
            return stored.map(Into::into);
        }
        let mut lasting = Vec::from_iter(self.failures.iter().filter(|failure| failure.is_lasting));
        lasting.dedup_by_key(|failure| failure.step.setting());
        let describe = |same_cause: &[&Failure]| {
            let settings = Vec::from_iter(same_cause.iter().map(|failure| failure.step.setting()));
            format!("{}: {}", settings.join(" and "), same_cause[0].error)
        };
        let parts = Vec::from_iter(lasting.chunk_by(|a, b| a.error.message == b.error.message).map(describe));
        (!parts.is_empty()).then(|| parts.join("; "))
    }
}

/// Fails if the hook's template keeps `step` from ever working, although GitLab would answer each of its requests.
pub fn check_template(step: Step, request: &DeliveryRequest) -> Result<(), SyncError> {
    let template = &request.hook.template;
    if is_never_logged(template) {
        return Err(Reason::InvalidSpec.because(
            "customWebhookTemplate does not yield a JSON object, so GitLab logs no delivery; put the template's result \
             inside {}",
        ));
    }
    if step == Step::FindFailures && resend::alters_every_resend(template) {
        return Err(Reason::InvalidSpec.because(
            "GitLab applies customWebhookTemplate again to what it resends, so failures are reported but not resent; \
             keep each field of the template under its own path",
        ));
    }
    Ok(())
}
