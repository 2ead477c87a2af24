//! Builds the desired state of one hook: the spec with the values of its Secrets filled in, validated, and normalised
//! as GitLab would store it.

use std::collections::{BTreeMap, BTreeSet};

use secrecy::{ExposeSecret, SecretString};

use super::destinations::Origin;
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::hidden_field::HiddenField;
use super::imported_from_annotation::ImportSource;
use super::ownership_mark::{self, Identity};
use super::payload_template::{self, TemplateInfo};
use super::url_matching::{fill, placeholders};
use super::url_syntax::{self, UrlError};
use super::{Reason, SyncError, preflight, unsubstituted_variables, warnings};
use crate::api::{ConflictPolicy, HookSettings, Kind, Strategy, ValueRef};
use crate::gitlab::{Destination, Hook, KeyKind, Redactor, Release, Settings, Version};
use crate::sanitize_text::printable;

/// The digest of a hook's settings in an object's `status.fingerprint` has this many characters.
const FINGERPRINT_LENGTH: usize = 16;

/// A `Value` is the desired content of a token, a custom header or a URL variable.
#[derive(Clone, Debug)]
pub enum Value {
    Literal(String),
    Secret(SecretString),
    /// The value's Secret is not available. A hook with such a value can be planned, but not written.
    Unknown,
}

impl Value {
    /// Returns the value in the clear, even if it is a secret, or `None` if it is unknown.
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Literal(text) => Some(text),
            Self::Secret(secret) => Some(secret.expose_secret()),
            Self::Unknown => None,
        }
    }
}

/// A `Lookup` returns the value that a reference in the spec points to, such as a key of a Secret. It returns `None` to
/// have the hook planned without that value.
pub type Lookup<'a> = &'a dyn Fn(ValueRef) -> Option<SecretString>;

/// A `DesiredHook` is the hook that one object should have in GitLab.
#[derive(Clone, Debug)]
pub struct DesiredHook {
    kind: Kind,
    pub identity: Identity,
    /// The URL is as GitLab stores it, with a `{name}` placeholder for each URL variable that it uses.
    pub url: String,
    /// The redactor knows this hook's secrets, and blanks them out of any text that is to be shown.
    pub redactor: Redactor,
    /// The description is the spec's text alone, without the ownership mark that glhook adds below it in GitLab.
    pub(super) description: String,
    pub(super) settings: Settings,
    pub(super) template: TemplateInfo,
    pub(super) values: BTreeMap<HiddenField, Value>,
    pub(super) on_conflict: ConflictPolicy,
    pub(super) import_source: ImportSource,
    /// This flag is the spec's `pruneUnmanaged`, which deletes the hooks on the same project that no installation of
    /// glhook owns.
    pub prune: bool,
}

impl DesiredHook {
    /// Builds the desired hook from a spec. Fails with `InvalidSpec` on what the CRD's validation could not check, such
    /// as the values of Secrets, and the URL once its variables are filled in.
    pub fn new(kind: Kind, identity: Identity, spec: &HookSettings, lookup: Lookup) -> Result<Self, SyncError> {
        let desired = Self::with_any_url(kind, identity, spec, lookup)?;
        let Err(message) = desired.check_url(spec) else { return Ok(desired) };
        if unsubstituted_variables::variables(&desired.url).any(|name| !desired.has_variable(name)) {
            return Err(Reason::InvalidSpec.because(format!("url {}", unsubstituted_variables::NOT_SUBSTITUTED)));
        }
        Err(Reason::InvalidSpec.because(message))
    }

    /// Builds the desired hook as [`new`](Self::new) does, but leaves its URL unchecked. GitLab stores URLs that it
    /// cannot deliver to, and the manifest of such a hook must still serve to delete it.
    pub fn with_any_url(
        kind: Kind,
        identity: Identity,
        spec: &HookSettings,
        lookup: Lookup,
    ) -> Result<Self, SyncError> {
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
            // These two fields are not skipped: `payload_template::resolve` reads them from `spec` below.
            custom_webhook_template: _,
            custom_webhook_template_from: _,
            // The remaining fields only steer the operator, and are not written to GitLab.
            interval: _,
            suspend: _,
            deletion_policy: _,
            delivery: _,
        } = spec;

        let mut loader = ValueLoader { lookup, values: BTreeMap::new(), redactor: Redactor::default() };
        if let Some(token) = token {
            loader.load(HiddenField::Token, "", Some(token.reference()))?;
        }
        if let Some(signing_token) = signing_token {
            loader.load(HiddenField::SigningToken, "", Some(signing_token.reference()))?;
        }
        for (key_kind, pairs) in [(KeyKind::CustomHeaders, custom_headers), (KeyKind::UrlVariables, url_variables)] {
            for pair in pairs {
                let text = pair.value.as_deref().or(pair.prefix.as_deref()).unwrap_or_default();
                loader.load(HiddenField::Keyed(key_kind, pair.name.clone()), text, pair.reference())?;
            }
        }
        let ValueLoader { values, mut redactor, .. } = loader;
        redactor.add_credentials_in(url.trim());

        let template = payload_template::resolve(spec, lookup, &mut redactor)?;
        let filter = branch_filter.clone().unwrap_or_default();
        let object_name = identity.object.rsplit('/').next().unwrap_or_default();
        let settings = Settings {
            name: name.as_deref().unwrap_or(object_name).into(),
            enable_ssl_verification: *enable_ssl_verification,
            branch_filter_strategy: filter.strategy.into(),
            push_events_branch_filter: normalize_pattern(filter.strategy, filter.pattern.unwrap_or_default()),
            custom_webhook_template: template.text,
            events: kind.events().into_iter().map(|event| (event.name(), events.contains(&event))).collect(),
        };
        if let Some(error) = preflight::branch_filter_error(filter.strategy, &settings.push_events_branch_filter) {
            return Err(Reason::InvalidSpec.because(format!("branchFilter.pattern {error}")));
        }
        Ok(Self {
            kind,
            identity,
            url: url.trim().into(),
            redactor,
            description: ownership_mark::escape_mark(description.as_deref().unwrap_or_default()),
            settings,
            template: template.info,
            values,
            on_conflict: *on_conflict,
            import_source: ImportSource::Unknown,
            prune: *prune_unmanaged,
        })
    }

    /// Returns the desired hook with a note of the hook that its manifest was imported from, which guides adoption.
    pub fn imported_from(self, import_source: ImportSource) -> Self {
        Self { import_source, ..self }
    }

    /// Fails if the URL has a placeholder without a variable, or if GitLab could not deliver to it once it is filled
    /// in.
    fn check_url(&self, spec: &HookSettings) -> Result<(), String> {
        if let Some(name) = placeholders(&self.url).find(|name| !self.has_variable(name)) {
            return Err(format!("url has the placeholder {{{name}}}: add it to urlVariables"));
        }
        if let Some(UrlError { variable, text }) = url_syntax::delivery_error(&self.url, |name| self.variable(name)) {
            let pair = spec.url_variables.iter().find(|pair| variable == Some(&pair.name));
            let subject = match pair {
                Some(pair) => describe_value(&HiddenField::variable(&pair.name), pair.reference()),
                None => "url".into(),
            };
            return Err(format!("{subject} {text}"));
        }
        let is_http = |url: &str| url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        if self.effective_url().is_some_and(|url| !is_http(&url)) {
            let message = "url, with its variables filled in, is not a valid http or https URL; check its scheme, host \
                           and port, and percent-encode any / ? or # in a password";
            return Err(message.into());
        }
        Ok(())
    }

    /// Predicts, for a preview, what this release of GitLab would do with the hook. Returns the fields that it would
    /// drop from a new hook, or fails if it would refuse every write.
    pub fn preflight(&self, release: Release) -> Result<Vec<Field>, SyncError> {
        if let Some(error) = preflight::template_error(&self.settings.custom_webhook_template, release) {
            return Err(Reason::InvalidSpec.because(format!("customWebhookTemplate {error}")));
        }
        let has_signing_token = self.values.contains_key(&HiddenField::SigningToken);
        Ok(preflight::unsupported(self.kind, &self.settings, has_signing_token, release))
    }

    /// Returns a warning for each setting that GitLab stores and that does not do what it seems to. Without `version`,
    /// those that depend on GitLab's release or edition are left out. A warning is one line, and holds no secret.
    pub fn warnings(&self, version: Option<&Version>) -> Vec<String> {
        let found = [
            warnings::of_branch_filter(self.kind, &self.settings),
            warnings::of_template(&self.settings.custom_webhook_template, self.template),
            version.and_then(|version| warnings::of_events(self.kind, &self.settings, version)),
        ];
        found.into_iter().flatten().map(|warning| printable(&self.redactor.hide_in_field(&warning))).collect()
    }

    /// Returns the names of the spec's tokens, headers and URL variables, or with `unknown_only` just of those whose
    /// value could not be loaded. A payload template that could not be loaded is named in either case.
    pub fn hidden_fields(&self, unknown_only: bool) -> Vec<String> {
        let fields = self.values.iter().filter(|(_, value)| !unknown_only || value.text().is_none());
        let mut names = Vec::from_iter(fields.map(|(field, _)| field.to_string()));
        if !self.template.is_known {
            names.push(Field::Template.to_string());
        }
        names
    }

    pub fn has_token(&self) -> bool {
        self.values.contains_key(&HiddenField::Token)
    }

    fn has_variable(&self, name: &str) -> bool {
        self.values.contains_key(&HiddenField::variable(name))
    }

    /// Returns the URL that deliveries go to, with its variables filled in, or `None` if the value of one is unknown.
    /// The result may hold secrets.
    pub(super) fn effective_url(&self) -> Option<String> {
        fill(&self.url, |name| self.variable(name))
    }

    /// Returns the scheme, host and port that deliveries go to, or `None` if they are in doubt.
    pub fn origin(&self) -> Option<Origin> {
        Origin::of(&self.effective_url()?)
    }

    /// Returns the value of a URL variable, or `None` if the spec lacks the variable or its value is unknown.
    pub(super) fn variable(&self, name: &str) -> Option<&str> {
        self.values.get(&HiddenField::variable(name))?.text()
    }

    /// Tells whether the object has `onConflict: Adopt`.
    pub fn adopts(&self) -> bool {
        self.on_conflict == ConflictPolicy::Adopt
    }

    /// Tells whether the object has `onConflict: Adopt`, and either was imported from `hook` or may match it by URL.
    pub fn could_adopt(&self, hook: &Hook) -> bool {
        self.adopts() && self.import_source.could_adopt(&self.url, hook)
    }

    /// Returns the name and value of each custom header, or of each URL variable.
    pub(super) fn keys(&self, key_kind: KeyKind) -> impl Iterator<Item = (&str, &Value)> {
        self.values.iter().filter_map(move |(field, value)| match field {
            HiddenField::Keyed(kind, key) if *kind == key_kind => Some((key.as_str(), value)),
            _ => None,
        })
    }

    /// Returns a short keyed digest of each token, header and URL variable whose value is known, as the hook's
    /// description records them.
    pub(super) fn tags(&self, key: &FingerprintKey) -> BTreeSet<String> {
        self.values.iter().filter_map(|(field, value)| Some(key.tag(&self.identity, field, value.text()?))).collect()
    }

    /// Tells whether the payload template and all tokens, headers and URL variables were loaded, without which the hook
    /// cannot be written.
    pub(super) fn is_complete(&self) -> bool {
        self.template.is_known && self.values.values().all(|value| value.text().is_some())
    }

    /// Returns the URL and all tokens, headers and URL variables, which a request to GitLab must carry together.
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

    /// Returns the value of `status.fingerprint`: the HMAC key's ID, a dot, and a digest of all that is written to
    /// GitLab. Objects store it, so its bytes must not change. Hook events that are off stay out of the digest, so that
    /// it stays the same when a release of glhook adds an event.
    pub fn fingerprint(&self, key: &FingerprintKey) -> String {
        // The pattern has no `..`, so a new hook attribute does not compile until it is handled here. At its default
        // value it must add nothing to the hash in `status.fingerprint`, or an upgrade would look like a change to
        // every hook.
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
        format!("{}.{}", key.id(), key.digest(parts, FINGERPRINT_LENGTH))
    }
}

/// A `ValueLoader` collects the values of a spec's tokens, headers and URL variables, and adds each one that is a
/// secret to the redactor, which keeps it out of messages.
struct ValueLoader<'a> {
    lookup: Lookup<'a>,
    values: BTreeMap<HiddenField, Value>,
    redactor: Redactor,
}

impl ValueLoader<'_> {
    /// Loads the value of one token, header or URL variable, and fails if GitLab would refuse it. Without a `source`,
    /// `text` is the whole value. With one, `text` is a prefix such as `Bearer `, which goes before the secret.
    fn load(&mut self, field: HiddenField, text: &str, source: Option<ValueRef>) -> Result<(), SyncError> {
        let value = match source {
            Some(source) => self.load_secret(text, source),
            None => Value::Literal(text.into()),
        };
        if let Some(error) = value.text().and_then(|value| field.validation_error(value)) {
            return Err(Reason::InvalidSpec.because(format!("{} {error}", describe_value(&field, source))));
        }
        self.values.insert(field, value);
        Ok(())
    }

    fn load_secret(&mut self, prefix: &str, source: ValueRef) -> Value {
        let Some(secret) = (self.lookup)(source) else { return Value::Unknown };
        let secret = secret.expose_secret().trim_end_matches(['\r', '\n']);
        self.redactor.add(secret.into());
        Value::Secret(with_prefix(prefix, secret).into())
    }
}

/// Names the value of a token, header or URL variable for a message, with the Secret or Receiver that it comes from.
fn describe_value(field: &HiddenField, source: Option<ValueRef>) -> String {
    match source {
        Some(source) => format!("the value of {field} ({source})"),
        None => format!("the value of {field}"),
    }
}

/// Puts a prefix such as `Bearer ` before a secret. A prefix alone is no credential, so for an empty secret the result
/// is empty too, and is then refused like any other empty value.
pub fn with_prefix(prefix: &str, secret: &str) -> String {
    if secret.is_empty() { String::new() } else { format!("{prefix}{secret}") }
}

/// Returns a branch filter's pattern as GitLab would store it, so that the stored pattern does not look like drift.
fn normalize_pattern(strategy: Strategy, pattern: String) -> String {
    match strategy {
        Strategy::Wildcard => pattern.split_whitespace().collect::<Vec<_>>().join(" "),
        Strategy::Regex => pattern,
        Strategy::AllBranches => String::new(),
    }
}
