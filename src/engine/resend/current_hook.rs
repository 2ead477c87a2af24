//! The parts of a hook that decide whether a delivery from its log can be resent.

use std::sync::LazyLock;

use regex::Regex;

use crate::gitlab::Hook;

static LOGIN: LazyLock<Regex> = LazyLock::new(|| Regex::new("//[^/?#]*@").expect("a valid regex"));

/// A `CurrentHook` is a hook as it is now. The deliveries in its log may have had another URL or template.
#[derive(Clone, Debug, Default)]
pub struct CurrentHook {
    pub id: u64,
    /// The template is the hook's `customWebhookTemplate`, or empty if it has none.
    pub template: String,
    /// The URL is kept as [`comparable`] returns it.
    url: String,
}

impl CurrentHook {
    pub fn of(hook: &Hook) -> Self {
        Self { id: hook.id, template: hook.settings.custom_webhook_template.clone(), url: comparable(&hook.url) }
    }

    /// Returns a hook of which only the ID is known. It serves to read a log from which nothing is to be resent.
    pub fn with_id(id: u64) -> Self {
        Self { id, ..Self::default() }
    }

    /// Tells whether the hook has another URL than a log entry shows. A change of the login or of a variable's value
    /// does not show in the log.
    pub(super) fn has_other_url_than(&self, logged_url: &str) -> bool {
        self.url != comparable(logged_url)
    }
}

/// Removes the login, which the log masks, and the differences in spelling that masking may bring.
fn comparable(url: &str) -> String {
    let url = LOGIN.replace(url, "//");
    url::Url::parse(&url).map_or_else(|_| url.into_owned(), String::from)
}
