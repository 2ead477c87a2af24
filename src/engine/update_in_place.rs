//! Plans the requests that update an existing hook without replacing it. Their order is such that stopping after any of
//! them leaves a working hook, whose description holds no digest of a token, header or URL variable that GitLab may not
//! have. The functions here do no I/O.

use super::desired::{DesiredHook, Value};
use super::diff::{Diff, Operation};
use super::hidden_field::HiddenField;
use super::ownership_mark::{self, Mark, SentValues};
use super::plan::{PlanContext, Step};
use super::url_matching::placeholders;
use crate::gitlab::{Hook, Hooks, KeyKind};

/// GitLab allows a hook this many custom headers, and as many URL variables. On an update, the limit applies to those
/// in the request together with those that the hook already has.
const MAX_KEYS: usize = 20;

/// Returns the requests that remove the differences in `diff` from `hook`. With `resend`, they send all tokens, headers
/// and URL variables again, even those that are not known to differ.
pub(super) fn update_steps(
    desired: &DesiredHook,
    hook: &Hook,
    diff: &Diff,
    resend: bool,
    context: &PlanContext,
) -> Vec<Step> {
    let must_send_all = resend || must_send_all_values(desired, hook, diff);
    let ValueWrites { set_keys, with_values } = value_writes(desired, hook, diff, must_send_all);
    let KeyRemovals { before_update, after_update } = key_removals(desired, hook, diff);

    let mut steps = before_update;
    if !set_keys.is_empty()
        && let Some(sent_values) = &diff.sent_values
        && let Some(step) = drop_old_tags(desired, hook, sent_values, context)
    {
        steps.push(step);
    }
    steps.extend(set_keys);

    let sent_at = match &diff.sent_values {
        Some(sent_values) if !with_values => sent_values.sent_at,
        _ => context.now,
    };
    let description = context.marked_description(desired, sent_at);
    if with_values || !diff.visible.is_empty() || description != hook.description() {
        steps.push(Step::Update { id: hook.id, description, with_values });
    }
    steps.extend(after_update);
    steps
}

/// Tells whether a hook's update must carry the URL and all tokens, headers and URL variables, whichever of them
/// differ. That is so if the URL changes, as written or with its variables filled in, or if the digests in the hook's
/// description do not show what GitLab has.
fn must_send_all_values(desired: &DesiredHook, hook: &Hook, diff: &Diff) -> bool {
    let Some(sent_values) = &diff.sent_values else { return true };
    // An edit of a hook's URL clears its token. If GitLab does not show whether the hook has a token, and the
    // description does not record the URL that the token was sent with (glhook 0.1.0 recorded none), that may have
    // happened unnoticed. The token is then sent again, because the new description will say that it was sent with this
    // URL.
    let may_have_lost_token = hook.token_present.is_none() && desired.has_token() && sent_values.url.is_none();
    diff.changes_destination || hook.url != desired.url || may_have_lost_token
}

/// `ValueWrites` says which requests send GitLab the tokens, headers and URL variables that differ from the spec.
struct ValueWrites {
    /// Each of these steps sets one header or URL variable by itself.
    set_keys: Vec<Step>,
    /// This flag is true if the request that writes the hook's settings, [`Step::Update`], must also carry the URL and
    /// all tokens, headers and URL variables.
    with_values: bool,
}

/// Decides how to send each token, header or URL variable that differs from the spec. A literal header or URL variable
/// can be set by itself. A value from a Secret is only ever sent together with the URL, since by itself it would go to
/// wherever the hook points.
fn value_writes(desired: &DesiredHook, hook: &Hook, diff: &Diff, must_send_all: bool) -> ValueWrites {
    let mut set_keys = Vec::new();
    let mut with_values = must_send_all;
    for (field, operation) in &diff.hidden {
        match (field, desired.values.get(field)) {
            (HiddenField::Keyed(..), None) if *operation == Operation::Remove => {}
            (HiddenField::Keyed(key_kind, key), Some(Value::Literal(value)))
                if !must_send_all && Hooks::key_has_endpoint(key) =>
            {
                let id = hook.id;
                set_keys.push(Step::SetKey { id, key_kind: *key_kind, key: key.clone(), value: value.clone() });
            }
            _ => with_values = true,
        }
    }
    ValueWrites { set_keys, with_values }
}

/// `KeyRemovals` holds the requests that remove headers and URL variables, split into those before the hook's main
/// update and those after it.
#[derive(Default)]
struct KeyRemovals {
    before_update: Vec<Step>,
    after_update: Vec<Step>,
}

/// Plans the removal of the headers and URL variables that the spec no longer has. Removals come last, so that no
/// delivery lacks a header that is being renamed. They come first only if GitLab's limit leaves no room for the new
/// keys, and even then a variable that the hook's present URL uses is removed last.
fn key_removals(desired: &DesiredHook, hook: &Hook, diff: &Diff) -> KeyRemovals {
    let mut removals = KeyRemovals::default();
    // GitLab wipes the old headers and URL variables by itself when the address that a hook delivers to changes.
    if diff.changes_destination {
        return removals;
    }
    for (key_kind, key) in diff.removed_keys() {
        let removed_count = diff.removed_keys().filter(|(kind, _)| *kind == key_kind).count();
        let needs_room = desired.keys(key_kind).count() + removed_count > MAX_KEYS;
        let is_in_use = key_kind == KeyKind::UrlVariables && placeholders(&hook.url).any(|used| used == key);
        let step = Step::DeleteKey { id: hook.id, key_kind, key: key.into() };
        if needs_room && !is_in_use {
            removals.before_update.push(step);
        } else {
            removals.after_update.push(step);
        }
    }
    removals
}

/// Returns the step that takes the digests of outdated headers and URL variables out of the hook's description, if it
/// has any.
///
/// A request that sets one header or variable cannot update the description as well, so this step must come before it.
/// Otherwise, after a crash and a revert of the spec, GitLab would have the new value while the digest and the spec
/// agreed on the old one.
fn drop_old_tags(desired: &DesiredHook, hook: &Hook, sent_values: &SentValues, context: &PlanContext) -> Option<Step> {
    let wanted = desired.tags(context.key);
    let token_letters = [HiddenField::Token.letter(), HiddenField::SigningToken.letter()];
    let is_of_a_token = |tag: &str| token_letters.iter().any(|letter| tag.starts_with(letter));
    let mut kept = sent_values.clone();
    kept.tags.retain(|tag| wanted.contains(tag) || is_of_a_token(tag));
    if kept == *sent_values {
        return None;
    }
    let text = ownership_mark::text_of(hook.description());
    let description = Mark::new(&desired.identity, Some(kept)).below(&text);
    Some(Step::Describe { id: hook.id, description })
}
