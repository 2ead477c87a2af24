//! Builds the spec of an imported manifest, so that applying it leaves the existing hook as it is. Secret values are
//! replaced by references to a Secret. Nothing here calls GitLab.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::api::Kind;
use crate::cli::redact::{has_confidential_template, redactor_for};
use crate::credentials::{self, Credential};
use crate::gitlab::{Hook, KeyKind, ObservedSettings};

/// A `Spec` is the spec of an imported manifest, with what the user must be told about it.
pub struct Spec {
    /// The JSON of the spec leaves out the fields that have their default value. The caller adds the project or group.
    pub fields: Value,
    pub to_supply: Vec<MissingValue>,
    /// These fields of the spec differ from the hook's, because a credential in them has been masked.
    pub masked: Vec<&'static str>,
}

/// A `MissingValue` is a Secret key that an imported spec refers to. The user has to supply its value, because GitLab
/// does not show it or the manifest must not hold it.
pub struct MissingValue {
    pub key: String,
    /// The description tells the user which value belongs there, such as "signing token".
    pub description: String,
}

/// Returns one of the hook's texts with its credentials masked, and any that it repeats from the hook's other fields.
pub fn without_credentials(text: &str, hook: &Hook) -> String {
    redactor_for(hook).hide_in_field(text)
}

/// Tells whether the hook's branch filter holds a credential. A masked filter would match other branches, so the hook
/// cannot be imported then. Looking random is not enough here, because branches are also named after commits.
pub fn has_credential_in_filter(hook: &Hook) -> bool {
    let pattern = &hook.settings.push_events_branch_filter;
    let mut found = credentials::find_in_text(pattern).into_iter().map(|credential| &pattern[credential.range]);
    found.any(|text| credentials::has_token_format(text) || hook.url.contains(text))
}

impl Spec {
    /// Builds the spec for `hook`. Its secret values become references to keys of the Secret called `secret`.
    pub fn of(kind: Kind, hook: &Hook, secret: &str) -> Self {
        let events: Vec<_> = kind.events().into_iter().filter(|event| hook.event(event.name()) == Some(true)).collect();
        let own_variables = hook.keys(KeyKind::UrlVariables).cloned().unwrap_or_default();
        let (url, new_variables) = with_placeholders(&hook.url, &own_variables);
        // `spec.name` is written even if the hook has no name, because the field's default would rename the hook.
        let fields = json!({"url": url, "name": "", "events": events, "onConflict": "Adopt"});
        let mut spec = Self { fields, to_supply: Vec::new(), masked: Vec::new() };
        spec.add_settings(hook, secret);

        if hook.token_present == Some(true) {
            spec.fields["token"] = spec.add_secret_ref(secret, "token".into(), "token".into());
        }
        if hook.signing_token_present == Some(true) {
            spec.fields["signingToken"] = spec.add_secret_ref(secret, "signing-token".into(), "signing token".into());
        }
        let headers = hook.keys(KeyKind::CustomHeaders).into_iter().flatten().map(|key| (key, format!("header {key}")));
        spec.add_pairs("customHeaders", "header", secret, headers);
        let own = own_variables.iter().map(|key| (key, format!("variable {key}")));
        let new = new_variables.iter().map(|key| (key, format!("text that {{{key}}} stands for, as it is in the URL")));
        spec.add_pairs("urlVariables", "variable", secret, own.chain(new));
        spec
    }

    fn add_settings(&mut self, hook: &Hook, secret: &str) {
        // This pattern has no `..` on purpose: a new hook attribute fails to compile until `import` handles it here.
        let ObservedSettings {
            name,
            enable_ssl_verification,
            branch_filter_strategy,
            push_events_branch_filter,
            custom_webhook_template,
        } = &hook.settings;
        let texts = [("name", name.as_str()), ("description", hook.description())];
        for (field, text) in texts.into_iter().filter(|(_, text)| !text.is_empty()) {
            let shown = without_credentials(text, hook);
            if shown != text {
                self.masked.push(field);
            }
            self.fields[field] = shown.into();
        }
        if has_confidential_template(hook) {
            let description = "whole custom webhook template, as GitLab shows it,".into();
            self.fields["customWebhookTemplateFrom"] = self.add_secret_ref(secret, "template".into(), description);
        } else if !custom_webhook_template.is_empty() {
            self.fields["customWebhookTemplate"] = custom_webhook_template.as_str().into();
        }
        if !enable_ssl_verification {
            self.fields["enableSslVerification"] = false.into();
        }
        if let Some(strategy) = branch_filter_strategy.as_deref().filter(|strategy| *strategy != "wildcard") {
            self.fields["branchFilter"]["strategy"] = strategy.into();
        }
        if !push_events_branch_filter.is_empty() {
            self.fields["branchFilter"]["pattern"] = push_events_branch_filter.as_str().into();
        }
    }

    /// Sets `field` to a list of headers or URL variables, unless `keys` is empty. `keys` has the name and description
    /// of each. Its value is read from the Secret key `<key_prefix>-<name>`.
    fn add_pairs<'a>(
        &mut self,
        field: &str,
        key_prefix: &str,
        secret: &str,
        keys: impl Iterator<Item = (&'a String, String)>,
    ) {
        let mut pairs = Vec::new();
        for (name, description) in keys {
            let source = self.add_secret_ref(secret, format!("{key_prefix}-{name}"), description);
            pairs.push(json!({"name": name, "valueFrom": source}));
        }
        if !pairs.is_empty() {
            self.fields[field] = pairs.into();
        }
    }

    /// Records that the user must supply `key` of the Secret `secret`, and returns a `secretKeyRef` to it.
    fn add_secret_ref(&mut self, secret: &str, key: String, description: String) -> Value {
        let source = json!({"secretKeyRef": {"name": secret, "key": key}});
        self.to_supply.push(MissingValue { key, description });
        source
    }
}

/// Replaces each credential in `url` with the placeholder of a new URL variable, whose name is not among `taken`.
/// Returns the new URL and the names of those variables.
fn with_placeholders(url: &str, taken: &BTreeSet<String>) -> (String, Vec<String>) {
    let mut template = String::new();
    let mut names = Vec::new();
    let mut copied_up_to = 0;
    for Credential { range, role } in credentials::find(url) {
        let mut name = role.to_owned();
        let mut number = 1;
        while taken.contains(&name) || names.contains(&name) {
            number += 1;
            name = format!("{role}{number}");
        }
        template += &url[copied_up_to..range.start];
        template += &format!("{{{name}}}");
        names.push(name);
        copied_up_to = range.end;
    }
    template += &url[copied_up_to..];
    (template, names)
}
