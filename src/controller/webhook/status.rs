//! From what is remembered to a webhook's status.

use super::Pass;
use crate::api::{DeliveryStatus, WebhookStatus};
use crate::controller::conditions::{self, DELIVERING, Finding};
use crate::controller::delivery;
use crate::controller::pace::Next;

impl Pass<'_> {
    /// Writes the status if it has changed, and says when the next pass is due.
    pub(super) async fn report(&mut self) -> Option<Next> {
        let delivery = self.object.spec.as_ref().ok().and_then(|spec| spec.settings.delivery.as_ref());
        let facts = &mut self.memory.facts;
        let untested =
            facts.delivery.as_mut().and_then(|status| delivery::collect(self.context, self.key, delivery, status));
        let mut findings = match self.memory.problem.as_ref().or(untested.as_ref()) {
            Some(problem) => conditions::not_ready(problem),
            None => conditions::ready("Synced", "the hook in GitLab equals the spec".into()),
        };
        findings.extend(facts.delivery.as_ref().map(delivering));
        Some(if self.write_status(findings).await { self.memory.pace.next() } else { Next::soon() })
    }

    pub(super) async fn write_status(&self, findings: Vec<Finding>) -> bool {
        let status = WebhookStatus { pending_writes: self.memory.pending_writes(), ..self.memory.facts.clone() };
        conditions::report(self.context, &self.context.webhooks, self.key, &self.object, status, findings).await
    }
}

fn delivering(status: &DeliveryStatus) -> Finding {
    const CURE: &str = "repair the receiver, then send a test, or set delivery.reenable";
    let (holds, reason, message) = match (status.alert_status.as_deref(), &status.disabled_until, &status.last_failure)
    {
        (Some("disabled"), ..) => {
            (false, "HookDisabled", format!("GitLab has disabled the hook and drops its events; {CURE}"))
        }
        (Some("temporarily_disabled"), ..) => {
            (false, "HookDisabled", format!("GitLab has paused the hook and drops its events; {CURE}"))
        }
        (_, _, Some(answer)) => (
            false,
            "DeliveriesFailing",
            format!("the latest delivery failed ({answer}); check the receiver, its URL and its token"),
        ),
        (_, Some(_), _) => {
            (false, "DeliveriesFailing", format!("no delivery has succeeded since GitLab last paused the hook; {CURE}"))
        }
        _ => (true, "HookEnabled", "GitLab delivers to the hook".into()),
    };
    Finding { kind: DELIVERING, holds, reason, message }
}
