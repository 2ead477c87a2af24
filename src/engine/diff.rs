//! Compares one hook in GitLab with the desired hook, field by field. The functions here do no I/O.
//!
//! Fields that GitLab shows are compared directly. Hidden values (tokens, custom headers and URL variables) cannot be
//! read back, so they are compared with the digests that glhook put in the hook's description when it sent them.

use serde::Serialize;

use super::desired::DesiredHook;
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::hidden_field::HiddenField;
use super::ownership_mark::{self, Identity, Ownership, SentValues};
use super::url_matching::{fill, has_placeholders, placeholders};
use crate::gitlab::{Hook, KeyKind, ObservedSettings, Settings};

/// A `Change` is one field in which a hook differs from its spec. A change to a token, a header or a URL variable has
/// no `from` or `to`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Change {
    pub field: Field,
    pub operation: Operation,
    /// The old value is text from GitLab, which anybody may have written, so it must be made safe before it is shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Operation {
    Add,
    Change,
    Remove,
    /// The hook's tokens, headers and URL variables are sent to GitLab again, although they are not known to differ.
    Resend,
}

impl Change {
    /// Returns a change that shows neither the old value nor the new.
    pub(super) fn hidden(field: Field, operation: Operation) -> Self {
        Self { field, operation, from: None, to: None }
    }

    /// Returns the change from one text to another, or `None` if they are equal. Empty text stands for an unset field.
    fn visible(field: Field, from: &str, to: &str) -> Option<Self> {
        if from == to {
            return None;
        }
        let operation = match (from, to) {
            ("", _) => Operation::Add,
            (_, "") => Operation::Remove,
            _ => Operation::Change,
        };
        let non_empty = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        Some(Self { field, operation, from: non_empty(from), to: non_empty(to) })
    }
}

/// A `Diff` holds every difference between one hook in GitLab and the desired hook.
pub struct Diff {
    /// The visible changes are those to fields that GitLab shows.
    pub visible: Vec<Change>,
    /// These are the changes to the hook's tokens, custom headers and URL variables, whose values GitLab never shows.
    pub hidden: Vec<(HiddenField, Operation)>,
    /// Unsupported fields are those that the spec asks for and this GitLab does not have.
    pub unsupported: Vec<Field>,
    pub is_marked: bool,
    /// The hook's description records digests of the tokens, headers and URL variables that were last sent. This is
    /// that record, or `None` if it is missing or cannot be checked with the present HMAC key, which comes from the
    /// GitLab API token.
    pub sent_values: Option<SentValues>,
    /// This is true if the desired hook delivers to another address than the hook in GitLab, once URL variables are
    /// filled in. Changing that address makes GitLab wipe the hook's headers and variables.
    pub changes_destination: bool,
}

impl Diff {
    pub fn new(desired: &DesiredHook, hook: &Hook, key: &FingerprintKey) -> Self {
        let mark = match Ownership::of(hook.description()) {
            Ownership::Marked(mark) => Some(mark),
            _ => None,
        };
        let is_marked = mark.is_some();
        let sent_under_any_key = mark.and_then(|mark| mark.sent_values);
        // A hook that was sent no token, header or URL variable has no digests in its description, so it does not
        // matter which HMAC key the description names.
        let sent_values = sent_under_any_key.clone().filter(|sent| sent.key_id == key.id() || sent.tags.is_empty());
        let digests = MarkDigests { sent_values: sent_values.as_ref(), key, identity: &desired.identity };

        let VisibleDiff { changes: visible, unsupported } = visible_diff(desired, hook);
        let hidden = hidden_changes(desired, hook, sent_under_any_key.as_ref(), &digests);
        let changes_destination = changes_destination(desired, hook, &digests);
        Self { visible, hidden, unsupported, is_marked, sent_values, changes_destination }
    }

    /// Returns all differences as a plan reports them: the fields that GitLab shows, then tokens, headers and URL
    /// variables, then a missing ownership mark.
    pub fn changes(&self) -> Vec<Change> {
        let mut changes = self.visible.clone();
        for (field, operation) in &self.hidden {
            changes.push(Change::hidden(Field::Hidden(field.clone()), *operation));
        }
        if !self.is_marked {
            changes.push(Change::hidden(Field::Mark, Operation::Add));
        }
        changes
    }

    /// Returns the names of the headers and URL variables that the hook has and the spec does not.
    pub fn removed_keys(&self) -> impl Iterator<Item = (KeyKind, &str)> {
        self.hidden.iter().filter_map(|change| match change {
            (HiddenField::Keyed(key_kind, key), Operation::Remove) => Some((*key_kind, key.as_str())),
            _ => None,
        })
    }
}

/// `MarkDigests` compares the desired tokens, headers and URL variables with the digests in a hook's description.
struct MarkDigests<'a> {
    sent_values: Option<&'a SentValues>,
    key: &'a FingerprintKey,
    identity: &'a Identity,
}

/// A `Comparison` says whether the desired value of a token, header or URL variable is the one that was last sent to
/// GitLab.
#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Same,
    Different,
    /// The token, header or URL variable cannot be compared. Either its desired value could not be loaded, or the
    /// hook's description has no digests that the present HMAC key can check.
    Unknown,
}

impl MarkDigests<'_> {
    fn compare(&self, field: &HiddenField, value: Option<&str>) -> Comparison {
        let (Some(sent_values), Some(value)) = (self.sent_values, value) else { return Comparison::Unknown };
        let tag = self.key.tag(self.identity, field, value);
        if sent_values.tags.contains(&tag) { Comparison::Same } else { Comparison::Different }
    }
}

/// Returns the changes to report for a hook that is yet to be created: its events, tokens, headers and URL variables,
/// and each setting that is not at GitLab's default.
pub fn additions(desired: &DesiredHook) -> Vec<Change> {
    let mut blank = Hook::default();
    blank.settings.enable_ssl_verification = true;
    blank.settings.branch_filter_strategy = Some("wildcard".into());
    let mut changes = visible_diff(desired, &blank).changes;
    for &(event, is_wanted) in &desired.settings.events {
        if is_wanted {
            changes.push(Change::hidden(Field::Event(event), Operation::Add));
        }
    }
    for field in desired.values.keys() {
        changes.push(Change::hidden(Field::Hidden(field.clone()), Operation::Add));
    }
    changes
}

/// Tells whether a hook equals the desired one in all that GitLab's list of hooks shows, apart from the URL.
pub fn shows_no_difference(desired: &DesiredHook, hook: &Hook) -> bool {
    let changes = visible_diff(desired, hook).changes;
    let presence_agrees = |field, is_present: Option<bool>| {
        is_present.is_none_or(|is_present| is_present == desired.values.contains_key(field))
    };
    changes.iter().all(|change| change.field == Field::Url)
        && presence_agrees(&HiddenField::Token, hook.token_present)
        && presence_agrees(&HiddenField::SigningToken, hook.signing_token_present)
}

/// Compares the hook's payload template with the desired one. The change shows no text if either is from a Secret.
fn template_change(desired: &DesiredHook, hook: &Hook) -> Option<Change> {
    let old_template = &hook.settings.custom_webhook_template;
    let was_secret = ownership_mark::has_secret_template(hook);
    if !desired.template.is_known {
        return old_template.is_empty().then(|| Change::hidden(Field::Template, Operation::Add));
    }
    match Change::visible(Field::Template, old_template, &desired.settings.custom_webhook_template) {
        Some(change) if was_secret || desired.template.is_secret => {
            Some(Change::hidden(change.field, change.operation))
        }
        // GitLab already has the desired payload template, but the spec now takes it from a Secret. The hook is updated
        // all the same, so that its description says that the template is secret and must not be printed.
        None if desired.template.is_secret && !was_secret && ownership_mark::is_marked_for(hook, &desired.identity) => {
            Some(Change::hidden(Field::Template, Operation::Change))
        }
        change => change,
    }
}

/// A `VisibleDiff` is the result of comparing the fields that GitLab shows.
struct VisibleDiff {
    changes: Vec<Change>,
    /// Unsupported fields are those that the spec asks for and that are absent from GitLab's reply.
    unsupported: Vec<Field>,
}

fn visible_diff(desired: &DesiredHook, hook: &Hook) -> VisibleDiff {
    // The desired and the observed settings are both destructured without `..`, so that a field which is added to
    // either struct causes a compile error until it is compared here.
    let Settings {
        name,
        enable_ssl_verification,
        branch_filter_strategy,
        push_events_branch_filter,
        custom_webhook_template: _,
        events,
    } = &desired.settings;
    let ObservedSettings {
        name: old_name,
        enable_ssl_verification: old_verification,
        branch_filter_strategy: old_strategy,
        push_events_branch_filter: old_filter,
        custom_webhook_template: _,
    } = &hook.settings;
    let compared = [
        Change::visible(Field::Url, &hook.url, &desired.url),
        Change::visible(Field::Name, old_name, name),
        Change::visible(Field::Description, &ownership_mark::text_of(hook.description()), &desired.description),
        Change::visible(
            Field::EnableSslVerification,
            &old_verification.to_string(),
            &enable_ssl_verification.to_string(),
        ),
        old_strategy.as_ref().and_then(|old| Change::visible(Field::BranchFilterStrategy, old, branch_filter_strategy)),
        Change::visible(Field::BranchFilterPattern, old_filter, push_events_branch_filter),
        template_change(desired, hook),
    ];
    let mut changes = Vec::from_iter(compared.into_iter().flatten());
    let mut unsupported = Vec::new();
    for &(event, is_wanted) in events {
        let field = Field::Event(event);
        match hook.event(event) {
            Some(false) if is_wanted => changes.push(Change::hidden(field, Operation::Add)),
            Some(true) if !is_wanted => changes.push(Change::hidden(field, Operation::Remove)),
            None if is_wanted => unsupported.push(field),
            _ => {}
        }
    }
    if old_strategy.is_none() && *branch_filter_strategy == "regex" {
        unsupported.push(Field::BranchFilterStrategy);
    }
    if hook.signing_token_present.is_none() && desired.values.contains_key(&HiddenField::SigningToken) {
        unsupported.push(Field::Hidden(HiddenField::SigningToken));
    }
    VisibleDiff { changes, unsupported }
}

/// Returns the tokens, headers and URL variables that are known to need adding, changing or removing. `sent_values` is
/// the record of them in the hook's description. Its digests are unusable if they were made with another HMAC key, but
/// it still shows which tokens were sent.
fn hidden_changes(
    desired: &DesiredHook,
    hook: &Hook,
    sent_values: Option<&SentValues>,
    digests: &MarkDigests,
) -> Vec<(HiddenField, Operation)> {
    let mut changes = Vec::new();
    for (field, value) in &desired.values {
        if is_set(field, hook, sent_values) == Some(false) {
            changes.push((field.clone(), Operation::Add));
        } else if digests.compare(field, value.text()) == Comparison::Different {
            changes.push((field.clone(), Operation::Change));
        }
    }
    for field in possibly_set_fields(hook, sent_values) {
        if !desired.values.contains_key(&field) {
            changes.push((field, Operation::Remove));
        }
    }
    changes
}

/// Tells whether the hook has a given token, header or URL variable, or returns `None` if nothing shows that. Before
/// 19.0, GitLab does not say whether a hook has a token, so glhook's record in the hook's description is used instead.
fn is_set(field: &HiddenField, hook: &Hook, sent_values: Option<&SentValues>) -> Option<bool> {
    let is_in_mark = || sent_values.map(|sent| sent.tags.iter().any(|tag| tag.starts_with(field.letter())));
    match field {
        HiddenField::Token if may_have_cleared_token(hook, sent_values) => Some(false),
        HiddenField::Token => hook.token_present.or_else(is_in_mark),
        HiddenField::SigningToken => hook.signing_token_present.or_else(is_in_mark),
        HiddenField::Keyed(key_kind, key) => hook.keys(*key_kind).map(|keys| keys.contains(key)),
    }
}

/// Tells whether somebody has changed the hook's URL since its token was sent, on a GitLab that does not show whether
/// a hook has a token. GitLab clears the token then, unless the same request sends one.
fn may_have_cleared_token(hook: &Hook, sent_values: Option<&SentValues>) -> bool {
    let sent_with_url = sent_values.and_then(|sent| sent.url.as_ref());
    hook.token_present.is_none() && sent_with_url.is_some_and(|digest| *digest != ownership_mark::url_digest(&hook.url))
}

/// Returns the tokens, headers and URL variables that the hook in GitLab has, or may have.
fn possibly_set_fields(hook: &Hook, sent_values: Option<&SentValues>) -> impl Iterator<Item = HiddenField> {
    let is_known_set = |field| is_set(field, hook, sent_values) == Some(true);
    // GitLab clears a hook's token when somebody edits the hook's URL, unless the same request sends a token. So a hook
    // whose URL was edited may still have one.
    let may_have_token = is_known_set(&HiddenField::Token) || may_have_cleared_token(hook, sent_values);
    let token = may_have_token.then_some(HiddenField::Token);
    let signing_token = is_known_set(&HiddenField::SigningToken).then_some(HiddenField::SigningToken);
    let keyed = [KeyKind::CustomHeaders, KeyKind::UrlVariables].into_iter().flat_map(|key_kind| {
        let keys = hook.keys(key_kind).into_iter().flatten();
        keys.map(move |key| HiddenField::Keyed(key_kind, key.clone()))
    });
    [token, signing_token].into_iter().flatten().chain(keyed)
}

/// Tells whether the desired hook delivers to another address than the hook in GitLab, with URL variables filled in.
fn changes_destination(desired: &DesiredHook, hook: &Hook, digests: &MarkDigests) -> bool {
    // GitLab never shows a URL variable's current value, but the hook's description has a digest of it. So each desired
    // variable's value is tried against that digest. A match reveals the current value, even if the spec has renamed
    // the variable.
    let old_value = |name: &str| {
        let mut values = desired.keys(KeyKind::UrlVariables).filter_map(|(_, value)| value.text());
        values.find(|value| digests.compare(&HiddenField::variable(name), Some(value)) == Comparison::Same)
    };
    if let (Some(old), Some(new)) = (fill(&hook.url, old_value), desired.effective_url()) {
        return old != new;
    }

    // If the hook's description has no usable digest of a URL variable, or the desired value could not be loaded, the
    // variable is assumed to be unchanged. If it has changed after all, GitLab refuses the whole update, because the
    // URL uses that variable, and glhook then replaces the hook.
    let assumed_old_url = fill(&hook.url, |name| desired.variable(name));
    let fills_in_the_same =
        has_placeholders(&desired.url) && assumed_old_url.is_some() && assumed_old_url == desired.effective_url();
    if hook.url != desired.url && !fills_in_the_same {
        return true;
    }
    placeholders(&hook.url)
        .any(|name| digests.compare(&HiddenField::variable(name), desired.variable(name)) == Comparison::Different)
}
