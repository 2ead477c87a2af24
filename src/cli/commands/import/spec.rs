//! The spec that keeps a hook as it is. Pure.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::api::Kind;
use crate::cli::redact::redactor_for;
use crate::credentials::{self, Credential};
use crate::gitlab::{Hook, KeyKind, ObservedSettings};

pub struct Spec {
    /// Without defaults, and without the project or group.
    pub fields: Value,
    /// Each key of the Secret that it refers to, with its meaning.
    pub to_supply: Vec<(String, String)>,
    /// The fields that differ from the hook's, because they held a credential.
    pub masked: Vec<&'static str>,
}

pub fn without_credentials(text: &str, hook: &Hook) -> String {
    redactor_for(hook).hide_known(text)
}

impl Spec {
    pub fn of(kind: Kind, hook: &Hook, secret: &str) -> Self {
        let events: Vec<_> = kind.events().into_iter().filter(|event| hook.event(event.name()) == Some(true)).collect();
        let own_variables = hook.keys(KeyKind::UrlVariables).cloned().unwrap_or_default();
        let (url, new_variables) = with_placeholders(&hook.url, &own_variables);
        // The name is always given, since its default would rename the hook.
        let fields = json!({"url": url, "name": "", "events": events, "onConflict": "Adopt"});
        let mut spec = Self { fields, to_supply: Vec::new(), masked: Vec::new() };
        spec.add_settings(hook);

        if hook.token_present == Some(true) {
            spec.fields["token"] = spec.refer(secret, "token".into(), "token".into());
        }
        if hook.signing_token_present == Some(true) {
            spec.fields["signingToken"] = spec.refer(secret, "signing-token".into(), "signing token".into());
        }
        let headers = hook.keys(KeyKind::CustomHeaders).into_iter().flatten().map(|key| (key, format!("header {key}")));
        spec.add_pairs("customHeaders", "header", secret, headers);
        let own = own_variables.iter().map(|key| (key, format!("variable {key}")));
        let new = new_variables.iter().map(|key| (key, format!("text that {{{key}}} stands for, as it is in the URL")));
        spec.add_pairs("urlVariables", "variable", secret, own.chain(new));
        spec
    }

    fn add_settings(&mut self, hook: &Hook) {
        // The pattern has no `..`, so a new attribute does not compile until it is imported here.
        let ObservedSettings {
            name,
            enable_ssl_verification,
            branch_filter_strategy,
            push_events_branch_filter,
            custom_webhook_template,
        } = &hook.settings;
        let texts = [
            ("name", name.as_str()),
            ("description", hook.description()),
            ("customWebhookTemplate", custom_webhook_template),
        ];
        for (field, text) in texts.into_iter().filter(|(_, text)| !text.is_empty()) {
            let shown = without_credentials(text, hook);
            self.masked.extend((shown != text).then_some(field));
            self.fields[field] = shown.into();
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

    fn add_pairs<'a>(
        &mut self,
        field: &str,
        noun: &str,
        secret: &str,
        keys: impl Iterator<Item = (&'a String, String)>,
    ) {
        let pair =
            |(key, meaning)| json!({"name": key, "valueFrom": self.refer(secret, format!("{noun}-{key}"), meaning)});
        let pairs = Vec::from_iter(keys.map(pair));
        if !pairs.is_empty() {
            self.fields[field] = pairs.into();
        }
    }

    fn refer(&mut self, secret: &str, key: String, meaning: String) -> Value {
        let source = json!({"secretKeyRef": {"name": secret, "key": key}});
        self.to_supply.push((key, meaning));
        source
    }
}

/// The URL with a new variable for each credential, and their names.
fn with_placeholders(url: &str, taken: &BTreeSet<String>) -> (String, Vec<String>) {
    let (mut template, mut names, mut copied) = (String::new(), Vec::new(), 0);
    for Credential { range, role } in credentials::find(url) {
        let mut name = role.to_owned();
        for number in 2.. {
            if !taken.contains(&name) && !names.contains(&name) {
                break;
            }
            name = format!("{role}{number}");
        }
        template += &format!("{}{{{name}}}", &url[copied..range.start]);
        names.push(name);
        copied = range.end;
    }
    (template + &url[copied..], names)
}
