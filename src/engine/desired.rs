//! A spec with its secrets filled in, normalised as GitLab would store it.

use std::collections::{BTreeMap, BTreeSet};

use secrecy::{ExposeSecret, SecretString};

use super::destination::{fill, placeholders};
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::hidden_field::HiddenField;
use super::import_source::ImportSource;
use super::mark::{self, Identity};
use super::template::{self, TemplateInfo};
use super::{Reason, SyncError, preflight};
use crate::api::{ConflictPolicy, HookSettings, Kind, Strategy, ValueRef};
use crate::gitlab::{Destination, Hook, KeyKind, Redactor, Release, Settings};

#[derive(Clone, Debug)]
pub enum Value {
    Literal(String),
    Secret(SecretString),
    /// Its Secret is not at hand. Such a hook can be planned, but not written.
    Unknown,
}

impl Value {
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Literal(text) => Some(text),
            Self::Secret(secret) => Some(secret.expose_secret()),
            Self::Unknown => None,
        }
    }
}

/// Gives a secret value, or `None` to plan without it.
pub type Lookup<'a> = &'a dyn Fn(ValueRef) -> Option<SecretString>;

#[derive(Clone, Debug)]
pub struct DesiredHook {
    pub identity: Identity,
    pub url: String,
    pub redactor: Redactor,
    pub(super) description: String,
    pub(super) settings: Settings,
    pub(super) template: TemplateInfo,
    pub(super) values: BTreeMap<HiddenField, Value>,
    pub(super) on_conflict: ConflictPolicy,
    pub(super) import_source: ImportSource,
    pub prune: bool,
}

impl DesiredHook {
    /// Fails on what the CRD could not check: the values of Secrets, and the URL once it is filled in.
    pub fn new(kind: Kind, identity: Identity, spec: &HookSettings, lookup: Lookup) -> Result<Self, SyncError> {
        // The pattern has no `..`, so a new field of the spec does not compile until it is handled here.
        let HookSettings {
            url,
            name,
            description,
            events,
            branch_filter,
            enable_ssl_verification,
            token,
            signing_token,
            custom_headers,
            url_variables,
            on_conflict,
            prune_unmanaged,
            // `template::resolve` reads these two.
            custom_webhook_template: _,
            custom_webhook_template_from: _,
            // These are not written to GitLab.
            interval: _,
            suspend: _,
            deletion_policy: _,
            delivery: _,
        } = spec;
        let tokens = [(HiddenField::Token, token.as_ref()), (HiddenField::SigningToken, signing_token.as_deref())];
        let tokens = tokens.into_iter().filter_map(|(field, source)| Some((field, "", Some(source?.reference()))));
        let maps = [(KeyKind::CustomHeaders, custom_headers), (KeyKind::UrlVariables, url_variables)];
        let pairs = maps.into_iter().flat_map(|(key_kind, pairs)| {
            pairs.iter().map(move |pair| {
                let text = pair.value.as_deref().or(pair.prefix.as_deref()).unwrap_or_default();
                (HiddenField::Keyed(key_kind, pair.name.clone()), text, pair.reference())
            })
        });

        let (mut values, mut redactor) = (BTreeMap::new(), Redactor::default());
        for (field, text, source) in tokens.chain(pairs) {
            let value = match source.map(lookup) {
                None => Value::Literal(text.into()),
                Some(None) => Value::Unknown,
                Some(Some(secret)) => {
                    let secret = secret.expose_secret().trim_end_matches(['\r', '\n']);
                    redactor.add(secret.into());
                    // A prefix alone is no credential, so an empty Secret stays empty and is refused.
                    Value::Secret(if secret.is_empty() { "".into() } else { format!("{text}{secret}").into() })
                }
            };
            if let Some(validation_error) = value.text().and_then(|value| field.validation_error(value)) {
                let import_source = source.map(|source| format!(" ({source})"));
                let message = format!("the value of {field}{} {validation_error}", import_source.unwrap_or_default());
                return Err(Reason::InvalidSpec.because(message));
            }
            values.insert(field, value);
        }

        redactor.add_credentials_in(url.trim());

        let (custom_webhook_template, template) = template::resolve(spec, lookup, &mut redactor)?;
        let filter = branch_filter.clone().unwrap_or_default();
        let pattern = filter.pattern.unwrap_or_default();
        let object_name = identity.object.rsplit('/').next().unwrap_or_default();
        let settings = Settings {
            name: name.as_deref().unwrap_or(object_name).into(),
            enable_ssl_verification: *enable_ssl_verification,
            branch_filter_strategy: filter.strategy.into(),
            push_events_branch_filter: match filter.strategy {
                Strategy::Wildcard => pattern.split_whitespace().collect::<Vec<_>>().join(" "),
                Strategy::Regex => pattern,
                Strategy::AllBranches => String::new(),
            },
            custom_webhook_template,
            events: kind.events().into_iter().map(|event| (event.name(), events.contains(&event))).collect(),
        };
        if let Some(error) = preflight::branch_filter_error(filter.strategy, &settings.push_events_branch_filter) {
            return Err(Reason::InvalidSpec.because(format!("branchFilter.pattern {error}")));
        }
        let desired = Self {
            identity,
            url: url.trim().into(),
            redactor,
            description: mark::escape_mark(description.as_deref().unwrap_or_default()),
            settings,
            template,
            values,
            on_conflict: *on_conflict,
            import_source: ImportSource::Unknown,
            prune: *prune_unmanaged,
        };
        desired.check_url()?;
        Ok(desired)
    }

    pub fn imported_from(self, import_source: ImportSource) -> Self {
        Self { import_source, ..self }
    }

    fn check_url(&self) -> Result<(), SyncError> {
        if let Some(name) = placeholders(&self.url).find(|name| !self.values.contains_key(&HiddenField::variable(name)))
        {
            return Err(
                Reason::InvalidSpec.because(format!("url has the placeholder {{{name}}}: add it to urlVariables"))
            );
        }
        let is_web = |url: &str| url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        match self.effective_url() {
            Some(url) if !is_web(&url) => {
                Err(Reason::InvalidSpec.because("url, with its variables filled in, is not a valid http or https URL"))
            }
            _ => Ok(()),
        }
    }

    /// For a preview: the fields that this release would drop from a new hook, or why it would refuse any write.
    pub fn preflight(&self, release: Release) -> Result<Vec<Field>, SyncError> {
        match preflight::template_error(&self.settings.custom_webhook_template, release) {
            Some(error) => Err(Reason::InvalidSpec.because(format!("customWebhookTemplate {error}"))),
            None => Ok(preflight::unsupported(
                &self.settings,
                self.values.contains_key(&HiddenField::SigningToken),
                release,
            )),
        }
    }

    /// The fields that have hidden values; with `unknown_only`, those whose values are not at hand.
    pub fn hidden_fields(&self, unknown_only: bool) -> Vec<String> {
        let fields = self.values.iter().filter(|(_, value)| !unknown_only || value.text().is_none());
        let template = (!self.template.is_known).then(|| Field::Template.to_string());
        fields.map(|(field, _)| field.to_string()).chain(template).collect()
    }

    pub fn has_token(&self) -> bool {
        self.values.contains_key(&HiddenField::Token)
    }

    /// Where deliveries go; `None` while a variable is unknown. It may hold secrets.
    pub(super) fn effective_url(&self) -> Option<String> {
        fill(&self.url, |name| self.variable(name))
    }

    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.values.get(&HiddenField::variable(name))?.text()
    }

    /// Whether it names this hook, or could adopt it by its destination.
    pub fn could_adopt(&self, hook: &Hook) -> bool {
        self.on_conflict == ConflictPolicy::Adopt && self.import_source.could_adopt(&self.url, hook)
    }

    pub(super) fn keys(&self, key_kind: KeyKind) -> impl Iterator<Item = (&str, &Value)> {
        self.values.iter().filter_map(move |(field, value)| match field {
            HiddenField::Keyed(of, key) if *of == key_kind => Some((key.as_str(), value)),
            _ => None,
        })
    }

    pub(super) fn tags(&self, key: &FingerprintKey) -> BTreeSet<String> {
        self.values.iter().filter_map(|(field, value)| Some(key.tag(&self.identity, field, value.text()?))).collect()
    }

    pub(super) fn is_complete(&self) -> bool {
        self.template.is_known && self.values.values().all(|value| value.text().is_some())
    }

    pub(super) fn destination(&self) -> Destination<'_> {
        let pairs = |key_kind| self.keys(key_kind).filter_map(|(key, value)| Some((key, value.text()?))).collect();
        Destination {
            url: &self.url,
            token: self.values.get(&HiddenField::Token).and_then(Value::text),
            signing_token: self.values.get(&HiddenField::SigningToken).and_then(Value::text),
            custom_headers: pairs(KeyKind::CustomHeaders),
            url_variables: pairs(KeyKind::UrlVariables),
        }
    }

    /// The key's ID, a dot, and a digest of all that is written to GitLab. Events
    /// that are off stay out of it, so that a release which adds one leaves it alone.
    pub fn fingerprint(&self, key: &FingerprintKey) -> String {
        // The pattern has no `..`, so a new attribute does not compile until it is handled here. At its default value
        // it must add nothing to the digest, or an upgrade would look like a change to every hook.
        let Settings {
            name,
            enable_ssl_verification,
            branch_filter_strategy,
            push_events_branch_filter,
            custom_webhook_template,
            events,
        } = &self.settings;
        let fields: [&str; _] = [
            &self.url,
            &self.description,
            name,
            if *enable_ssl_verification { "verify" } else { "" },
            branch_filter_strategy,
            push_events_branch_filter,
            custom_webhook_template,
        ];
        let events_on = events.iter().filter(|(_, on)| *on).map(|(event, _)| *event);
        let tags = self.tags(key);
        let parts = fields.into_iter().chain(events_on).chain(tags.iter().map(String::as_str));
        format!("{}.{}", key.id(), key.digest(parts, 16))
    }
}
