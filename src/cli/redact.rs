//! Hides a hook's secrets in what a command prints.

use crate::engine::{has_secret_template, payload_template};
use crate::gitlab::{Hook, Redactor};

/// Returns a redactor for the secrets that GitLab shows of `hook`: the credentials in its URL, name and payload
/// template, and the whole template if the ownership mark in the hook's description says that it came from a Secret.
pub fn redactor_for(hook: &Hook) -> Redactor {
    let template = &hook.settings.custom_webhook_template;
    let mut redactor = Redactor::default();
    redactor.add_credentials_in(&hook.url);
    redactor.add_credentials_in_field(&hook.settings.name);
    redactor.add_credentials_in_field(template);
    if has_secret_template(hook) {
        payload_template::hide(template, &mut redactor);
    }
    redactor
}

/// Tells whether the hook's payload template must not be printed, because it came from a Secret or holds a credential.
pub fn has_confidential_template(hook: &Hook) -> bool {
    let template = &hook.settings.custom_webhook_template;
    redactor_for(hook).hide_in_field(template) != *template
}
