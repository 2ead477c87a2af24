//! How one hook differs from what is desired.

use serde::Serialize;

use super::desired::DesiredHook;
use super::destination::{fill, has_placeholders, placeholders};
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::hidden_field::HiddenField;
use super::mark::{self, Ownership, SentValues};
use crate::gitlab::{Hook, KeyKind, ObservedSettings, Settings};

/// A field or key that differs. A hidden value never has `from` or `to`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Change {
    pub field: Field,
    pub operation: Operation,
    /// As GitLab has it, so anybody may have put anything there.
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
    /// Sent again, though not known to differ.
    Resend,
}

impl Change {
    pub(super) fn hidden(field: Field, operation: Operation) -> Self {
        Self { field, operation, from: None, to: None }
    }

    fn visible(field: Field, from: &str, to: &str) -> Option<Self> {
        let operation = match (from, to) {
            _ if from == to => return None,
            ("", _) => Operation::Add,
            (_, "") => Operation::Remove,
            _ => Operation::Change,
        };
        let shown = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        Some(Self { field, operation, from: shown(from), to: shown(to) })
    }
}

pub struct Diff {
    pub visible: Vec<Change>,
    pub hidden: Vec<(HiddenField, Operation)>,
    /// Desired fields that this GitLab does not have.
    pub unsupported: Vec<Field>,
    pub marked: bool,
    /// The hook's seal, if our key can read it.
    pub sent_values: Option<SentValues>,
    /// Whether deliveries would go to another address, which is what makes GitLab wipe headers and variables.
    pub changes_destination: bool,
}

impl Diff {
    pub fn new(desired: &DesiredHook, hook: &Hook, key: &FingerprintKey) -> Self {
        let mark = match Ownership::of(hook.description()) {
            Ownership::Marked(mark) => Some(mark),
            _ => None,
        };
        let marked = mark.is_some();
        let sent_under_any_key = mark.and_then(|mark| mark.sent_values);
        // A seal over no values reads the same with every key.
        let sent_values = sent_under_any_key
            .clone()
            .filter(|sent_values| sent_values.key_id == key.id() || sent_values.tags.is_empty());
        let matches_mark = |field: &HiddenField, value: &str| {
            sent_values.as_ref().map(|sent_values| sent_values.tags.contains(&key.tag(&desired.identity, field, value)))
        };
        let (visible, unsupported) = visible(desired, hook);
        let hidden = hidden(desired, hook, sent_under_any_key.as_ref(), matches_mark);
        let changes_destination = changes_destination(desired, hook, matches_mark);
        Self { visible, hidden, unsupported, marked, sent_values, changes_destination }
    }

    pub fn changes(&self) -> Vec<Change> {
        let hidden =
            self.hidden.iter().map(|(field, operation)| Change::hidden(Field::Hidden(field.clone()), *operation));
        let mark = (!self.marked).then(|| Change::hidden(Field::Mark, Operation::Add));
        self.visible.iter().cloned().chain(hidden).chain(mark).collect()
    }

    pub fn removed_keys(&self) -> impl Iterator<Item = (KeyKind, &str)> {
        self.hidden.iter().filter_map(|change| match change {
            (HiddenField::Keyed(key_kind, key), Operation::Remove) => Some((*key_kind, key.as_str())),
            _ => None,
        })
    }
}

/// Everything that a new hook would have.
pub fn additions(desired: &DesiredHook) -> Vec<Change> {
    let mut blank = Hook::default();
    blank.settings.enable_ssl_verification = true;
    blank.settings.branch_filter_strategy = Some("wildcard".into());
    let events = desired.settings.events.iter().filter(|(_, on)| *on).map(|(event, _)| event_change(event, true));
    let hidden = desired.values.keys().map(|field| Change::hidden(Field::Hidden(field.clone()), Operation::Add));
    visible(desired, &blank).0.into_iter().chain(events).chain(hidden).collect()
}

/// As far as a list shows, and leaving the URL aside.
pub fn shows_no_difference(desired: &DesiredHook, hook: &Hook) -> bool {
    let (changes, _) = visible(desired, hook);
    let agrees = |field, is_present: Option<bool>| {
        is_present.is_none_or(|is_present| is_present == desired.values.contains_key(field))
    };
    changes.iter().all(|change| change.field == Field::Url)
        && agrees(&HiddenField::Token, hook.token_present)
        && agrees(&HiddenField::SigningToken, hook.signing_token_present)
}

fn event_change(event: &'static str, on: bool) -> Change {
    Change::hidden(Field::Event(event), if on { Operation::Add } else { Operation::Remove })
}

fn template_change(desired: &DesiredHook, hook: &Hook) -> Option<Change> {
    let (from, was_secret) = (&hook.settings.custom_webhook_template, mark::has_secret_template(hook));
    if !desired.template.is_known {
        return from.is_empty().then(|| Change::hidden(Field::Template, Operation::Add));
    }
    match Change::visible(Field::Template, from, &desired.settings.custom_webhook_template) {
        Some(change) if was_secret || desired.template.is_secret => {
            Some(Change::hidden(change.field, change.operation))
        }
        // Only the mark has to say so.
        None if desired.template.is_secret && !was_secret && mark::is_marked_for(hook, &desired.identity) => {
            Some(Change::hidden(Field::Template, Operation::Change))
        }
        change => change,
    }
}

/// The changes, and the desired fields that the hook has no place for.
fn visible(desired: &DesiredHook, hook: &Hook) -> (Vec<Change>, Vec<Field>) {
    // Neither pattern has `..`, so a new attribute does not compile until it is compared here.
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
    let mut changes = vec![
        Change::visible(Field::Url, &hook.url, &desired.url),
        Change::visible(Field::Name, old_name, name),
        Change::visible(Field::Description, &mark::text_of(hook.description()), &desired.description),
        Change::visible(
            Field::EnableSslVerification,
            &old_verification.to_string(),
            &enable_ssl_verification.to_string(),
        ),
        old_strategy.as_ref().and_then(|old| Change::visible(Field::BranchFilterStrategy, old, branch_filter_strategy)),
        Change::visible(Field::BranchFilterPattern, old_filter, push_events_branch_filter),
        template_change(desired, hook),
    ];
    let mut unsupported = Vec::new();
    for &(event, on) in events {
        match hook.event(event) {
            Some(is_on) if is_on != on => changes.push(Some(event_change(event, on))),
            None if on => unsupported.push(Field::Event(event)),
            _ => {}
        }
    }
    if old_strategy.is_none() && *branch_filter_strategy == "regex" {
        unsupported.push(Field::BranchFilterStrategy);
    }
    if hook.signing_token_present.is_none() && desired.values.contains_key(&HiddenField::SigningToken) {
        unsupported.push(Field::Hidden(HiddenField::SigningToken));
    }
    (changes.into_iter().flatten().collect(), unsupported)
}

fn hidden(
    desired: &DesiredHook,
    hook: &Hook,
    sent_values: Option<&SentValues>,
    matches_mark: impl Fn(&HiddenField, &str) -> Option<bool>,
) -> Vec<(HiddenField, Operation)> {
    // Where GitLab does not show whether something is set, the seal's word is taken.
    let is_in_mark = |field: &HiddenField| {
        sent_values.map(|sent_values| sent_values.tags.iter().any(|tag| tag.starts_with(field.letter())))
    };
    let has_new_url = sent_values
        .and_then(|sent_values| sent_values.url.as_ref())
        .is_some_and(|url| *url != mark::url_digest(&hook.url));
    let is_set = |field: &HiddenField| match field {
        HiddenField::Token => hook.token_present.or(has_new_url.then_some(false)).or_else(|| is_in_mark(field)),
        HiddenField::SigningToken => hook.signing_token_present.or_else(|| is_in_mark(field)),
        HiddenField::Keyed(key_kind, key) => hook.keys(*key_kind).map(|keys| keys.contains(key)),
    };
    let mut changes = Vec::new();
    for (field, value) in &desired.values {
        if is_set(field) == Some(false) {
            changes.push((field.clone(), Operation::Add));
        } else if value.text().and_then(|value| matches_mark(field, value)) == Some(false) {
            changes.push((field.clone(), Operation::Change));
        }
    }
    let keyed = [KeyKind::CustomHeaders, KeyKind::UrlVariables].into_iter().flat_map(|key_kind| {
        hook.keys(key_kind).into_iter().flatten().map(move |key| HiddenField::Keyed(key_kind, key.clone()))
    });
    // Whoever changed the URL may have sent the token again.
    let may_be_set = |field: &HiddenField| {
        is_set(field) == Some(true) || *field == HiddenField::Token && has_new_url && hook.token_present.is_none()
    };
    let present = [HiddenField::Token, HiddenField::SigningToken].into_iter().filter(may_be_set).chain(keyed);
    changes.extend(present.filter(|field| !desired.values.contains_key(field)).map(|field| (field, Operation::Remove)));
    changes
}

fn changes_destination(
    desired: &DesiredHook,
    hook: &Hook,
    matches_mark: impl Fn(&HiddenField, &str) -> Option<bool>,
) -> bool {
    // The old value of a variable is known if the seal vouches for one of the new values under the old name.
    let old_value = |name: &str| {
        let mut values = desired.keys(KeyKind::UrlVariables).filter_map(|(_, value)| value.text());
        values.find(|value| matches_mark(&HiddenField::variable(name), value) == Some(true))
    };
    if let (Some(old), Some(new)) = (fill(&hook.url, old_value), desired.effective_url()) {
        return old != new;
    }
    // A value that cannot be compared is taken as unchanged. If it has changed,
    // GitLab refuses the update whole, and the hook is replaced after all.
    let known_changed = |name: &str| {
        let field = HiddenField::variable(name);
        desired.values.get(&field).and_then(|value| matches_mark(&field, value.text()?)) == Some(false)
    };
    let if_unchanged = fill(&hook.url, |name| desired.variable(name)).filter(|_| has_placeholders(&desired.url));
    let is_same_url = hook.url == desired.url || if_unchanged.is_some() && if_unchanged == desired.effective_url();
    !is_same_url || placeholders(&hook.url).any(known_changed)
}
