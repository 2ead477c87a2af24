//! Hides a hook's secrets in what a command prints.

use crate::engine::{has_secret_template, payload_template};
use crate::gitlab::{Hook, Redactor};

/// Returns a redactor for the secrets that GitLab shows of `hook`: the credentials in its URL, and its payload template
/// if the ownership mark in the hook's description says that the template came from a Secret.
pub fn redactor_for(hook: &Hook) -> Redactor {
    let mut redactor = Redactor::default();
    redactor.add_credentials_in(&hook.url);
    if has_secret_template(hook) {
        payload_template::hide(&hook.settings.custom_webhook_template, &mut redactor);
    }
    redactor
}
