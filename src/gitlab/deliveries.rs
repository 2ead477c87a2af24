//! The calls that make GitLab deliver something: sending a test event, and resending a delivery.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde_json::Value;

use super::hook_target::path_segment;
use super::log_entry::{is_success, status_code};
use super::reply::Reply;
use super::{DeliveryError, GitLabError, Hooks, LogEntry, LogQuery};

/// When the resend of a delivery fails, GitLab logs that a moment after it replies. So the hook's delivery log is read
/// after each of these delays.
const LOG_POLL_DELAYS: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(2)];
/// GitLab answers a test or a resend with this message in silent mode, in every language.
const SILENT_MODE: &str = "Silent mode enabled";

/// A `TestOutcome` is the result of asking GitLab to send a test event. The text in `said` comes from GitLab or from
/// the receiver, and can be in any language. It may hold anything, so it must be shown only on a terminal.
pub enum TestOutcome {
    Delivered,
    /// The test delivery failed. `entries` are the new entries in the delivery log that could be this test. There is
    /// exactly one, unless a real delivery failed at the same time or the log cannot be read.
    Failed {
        said: String,
        entries: Vec<LogEntry>,
    },
    /// GitLab sent no test event. Most often it has no data from which to make a sample of this kind of event.
    NotSent {
        said: String,
    },
    /// This release or edition of GitLab cannot send a test delivery for the requested kind of event.
    UnknownTrigger,
    /// The hook's custom template produces something other than a JSON object. GitLab sends such a test payload, then
    /// fails to log it, and does not say whether the receiver accepted it.
    Unloggable,
    /// An administrator has put GitLab in silent mode, in which it delivers nothing.
    SilentMode,
}

/// A `ResendOutcome` is the result of asking GitLab to resend a delivery. A number is the receiver's HTTP status.
pub enum ResendOutcome {
    Delivered(u16),
    Refused(u16),
    /// GitLab tried, and got no answer. The cause is given if it is known.
    NotReached(Option<DeliveryError>),
    /// GitLab refused, because the hook's URL has changed since the delivery was logged.
    UrlChanged,
    HookDisabled,
    SilentMode,
    /// GitLab answered 422 with this message, and its log shows no new attempt yet. Either it refused to resend, or
    /// there was a network error and the log lags.
    Unexplained {
        said: String,
    },
}

/// A `DeliveryReply` is GitLab's reply to a request to send a test event or to resend a delivery.
enum DeliveryReply {
    Created(Reply),
    /// GitLab answered 422 with this message. The message is kept out of [`GitLabError`], whose text reaches statuses
    /// and logs, because it can be the body of the receiver's response.
    Unprocessable(String),
}

impl Hooks {
    /// Makes GitLab deliver a sample event to the hook's real receiver, even if the hook is disabled. A successful test
    /// enables the hook again. `template` is the hook's custom template.
    ///
    /// When GitLab answers 422, the message is either its own reason for sending nothing or the body of the receiver's
    /// response. Only the delivery log tells which, so the log is read before and after the test.
    pub async fn test(&mut self, id: u64, template: &str, event: &str) -> Result<TestOutcome, GitLabError> {
        self.client.inner.token_state.budget.try_acquire_delivery(&self.target)?;
        let newest = self.newest_log_id_if_readable(id).await?;
        let path = self.path(&format!("/{id}/test/{}_events", path_segment(event)));
        let reply = self.client.send(Method::POST, &path, None).await?;
        if reply.status == StatusCode::INTERNAL_SERVER_ERROR && !is_object_template(template) {
            return Ok(TestOutcome::Unloggable);
        }
        let said = match self.parse_delivery_reply(reply, &path) {
            Ok(DeliveryReply::Created(_)) => return Ok(TestOutcome::Delivered),
            Ok(DeliveryReply::Unprocessable(message)) => message,
            Err(GitLabError::Rejected(_)) => return Ok(TestOutcome::UnknownTrigger),
            Err(error) => return Err(error),
        };
        let mut logged = self.logged_after(id, newest).await;
        // The delivery log names events in the singular: the event `issues` has the trigger `issue_hooks`.
        let trigger_prefix = event.trim_end_matches('s');
        if let Some(entries) = &mut logged {
            entries
                .retain(|entry| entry.trigger.starts_with(trigger_prefix) && !matches!(entry.status(), Some(200..300)));
        }
        Ok(match logged {
            Some(entries) if !entries.is_empty() => TestOutcome::Failed { said, entries },
            _ if said == SILENT_MODE => TestOutcome::SilentMode,
            Some(_) => TestOutcome::NotSent { said },
            None => TestOutcome::Failed { said, entries: Vec::new() },
        })
    }

    /// Makes GitLab resend the delivery that is logged as `entry`. `key` is the delivery's `Idempotency-Key`, and
    /// `newest` is the ID of a log entry that is at least as new as every earlier attempt at this delivery.
    ///
    /// GitLab answers 201 whatever the receiver answered. A 422 means either that GitLab refused to resend, which it
    /// does not log, or that there was a network error, which a background job logs later. If the message does not tell
    /// which, the log is polled.
    pub async fn resend(
        &mut self,
        id: u64,
        entry: u64,
        key: Option<&str>,
        newest: u64,
    ) -> Result<ResendOutcome, GitLabError> {
        self.client.inner.token_state.budget.try_acquire_delivery(&self.target)?;
        let path = self.path(&format!("/{id}/events/{entry}/resend"));
        let reply = self.client.send(Method::POST, &path, None).await?;
        let said = match self.parse_delivery_reply(reply, &path)? {
            DeliveryReply::Created(reply) => {
                let body: Value = reply.json()?;
                return Ok(match status_code(&body["response_status"]) {
                    Some(status) if is_success(Some(status)) => ResendOutcome::Delivered(status),
                    Some(status) => ResendOutcome::Refused(status),
                    None => ResendOutcome::NotReached(None),
                });
            }
            DeliveryReply::Unprocessable(message) => message,
        };
        // Of these messages, GitLab translates only the one about the URL.
        match said.as_str() {
            "Hook disabled" => return Ok(ResendOutcome::HookDisabled),
            SILENT_MODE => return Ok(ResendOutcome::SilentMode),
            said if said.starts_with("The hook URL has changed") => return Ok(ResendOutcome::UrlChanged),
            said if let Some(error) = DeliveryError::of(said) => return Ok(ResendOutcome::NotReached(Some(error))),
            _ => {}
        }
        for wait in LOG_POLL_DELAYS {
            tokio::time::sleep(wait).await;
            let (entries, _) = self.newest_log_entries(LogQuery::of(id), |entry| entry.id <= newest).await?;
            if entries.iter().any(|entry| entry.id > newest && entry.idempotency_key() == key) {
                return Ok(ResendOutcome::NotReached(None));
            }
        }
        Ok(ResendOutcome::Unexplained { said })
    }

    /// Returns the ID of the newest entry in a hook's delivery log, or 0 if the log is empty. Returns `None` if this
    /// GitLab has no delivery log, if access to it is refused, or if that entry is too much to read.
    async fn newest_log_id_if_readable(&mut self, id: u64) -> Result<Option<u64>, GitLabError> {
        match self.newest_log_id(id).await {
            Ok(newest) => Ok(Some(newest)),
            Err(
                GitLabError::NoRoute
                | GitLabError::Forbidden(_)
                | GitLabError::NotGranted(_)
                | GitLabError::Intercepted(_)
                | GitLabError::TimedOut
                | GitLabError::TooLarge(_),
            ) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Returns the entries of the delivery log that are newer than the entry `newest`. Returns `None` if the log cannot
    /// be read, or if its first page may not hold all of those entries.
    async fn logged_after(&mut self, id: u64, newest: Option<u64>) -> Option<Vec<LogEntry>> {
        let newest = newest?;
        let (mut entries, has_more) =
            self.newest_log_entries(LogQuery::of(id), |entry| entry.id <= newest).await.ok()?;
        let is_complete = !has_more || entries.iter().any(|entry| entry.id <= newest);
        if !is_complete {
            return None;
        }
        entries.retain(|entry| entry.id > newest);
        Some(entries)
    }

    /// Classifies GitLab's reply to a request to send a test event or to resend a delivery. Any reply other than a 201,
    /// or a 422 with a message, is an error.
    fn parse_delivery_reply(&self, reply: Reply, path: &str) -> Result<DeliveryReply, GitLabError> {
        if reply.status == StatusCode::UNPROCESSABLE_ENTITY && reply.is_body_dropped {
            return Ok(DeliveryReply::Unprocessable("the receiver's answer is too long to show".into()));
        }
        if reply.status == StatusCode::UNPROCESSABLE_ENTITY
            && let Ok(body) = reply.json::<Value>()
            && let Some(message) = body.get("message")
        {
            let message = self.client.redactor.clean(message.as_str().unwrap_or_default());
            return Ok(DeliveryReply::Unprocessable(message));
        }
        self.client.expect_status(reply, StatusCode::CREATED, path).map(DeliveryReply::Created)
    }
}

/// Returns whether a custom template is known to produce a JSON object. A blank template does, because GitLab then
/// sends its own payload. A template that starts with a `{{field}}` may produce anything.
fn is_object_template(template: &str) -> bool {
    let template = template.trim_start();
    template.is_empty() || (template.starts_with('{') && !template.starts_with("{{"))
}

/// Returns whether a custom template is known to produce something other than a JSON object. GitLab sends such a
/// payload, and then fails to log the delivery.
pub fn is_never_logged(template: &str) -> bool {
    template.trim_start().starts_with(|first| first != '{')
}
