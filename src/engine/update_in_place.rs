//! The requests that update a hook in place. Pure.

use super::desired::{DesiredHook, Value};
use super::destination::placeholders;
use super::diff::{Diff, Operation};
use super::hidden_field::HiddenField;
use super::mark::{self, Mark, SentValues};
use super::plan::{PlanContext, Step};
use crate::gitlab::{Hook, Hooks, KeyKind};

/// GitLab's cap on each map, which it applies after merging.
const MAX_KEYS: usize = 20;

pub(super) fn update_steps(
    desired: &DesiredHook,
    hook: &Hook,
    diff: &Diff,
    resend: bool,
    context: &PlanContext,
) -> Vec<Step> {
    let id = hook.id;
    // The new mark vouches for the token at this URL, which one from 0.1.0 does not.
    let may_have_lost_token = hook.token_present.is_none()
        && desired.values.contains_key(&HiddenField::Token)
        && diff.sent_values.as_ref().is_some_and(|sent_values| sent_values.url.is_none());
    let in_one_request = resend
        || diff.changes_destination
        || hook.url != desired.url
        || diff.sent_values.is_none()
        || may_have_lost_token;
    let (mut sets, mut with_values) = (Vec::new(), in_one_request);
    for (field, operation) in &diff.hidden {
        match (field, desired.values.get(field)) {
            (HiddenField::Keyed(..), None) if *operation == Operation::Remove => {}
            (HiddenField::Keyed(key_kind, key), Some(Value::Literal(value)))
                if !in_one_request && Hooks::can_address(key) =>
            {
                sets.push(Step::SetKey { id, key_kind: *key_kind, key: key.clone(), value: value.clone() });
            }
            _ => with_values = true,
        }
    }

    // Removals go last, so that a renamed header is never absent; but first where the cap leaves no room.
    let makes_room = |&(key_kind, key): &(KeyKind, &str)| {
        let crowded =
            desired.keys(key_kind).count() + diff.removed_keys().filter(|(of, _)| *of == key_kind).count() > MAX_KEYS;
        crowded && !(key_kind == KeyKind::UrlVariables && placeholders(&hook.url).any(|used| used == key))
    };
    let (early, late): (Vec<_>, Vec<_>) =
        diff.removed_keys().filter(|_| !diff.changes_destination).partition(makes_room);
    let delete = |(key_kind, key): (KeyKind, &str)| Step::DeleteKey { id, key_kind, key: key.into() };

    let sent_at =
        diff.sent_values.as_ref().filter(|_| !with_values).map_or(context.now, |sent_values| sent_values.sent_at);
    let description = context.marked_description(desired, sent_at);
    let update = (with_values || !diff.visible.is_empty() || description != hook.description())
        .then_some(Step::Update { id, description, with_values });
    let drop_old_tags = diff
        .sent_values
        .as_ref()
        .filter(|_| !sets.is_empty())
        .and_then(|sent_values| drop_old_tags(desired, hook, sent_values, context));
    let steps = early.into_iter().map(delete).chain(drop_old_tags).chain(sets).chain(update);
    steps.chain(late.into_iter().map(delete)).collect()
}

/// A per-key write cannot carry the mark, so the mark first stops vouching for
/// old values. If it did not, a crash and then a revert would leave the new
/// value in GitLab under a mark that swears to the old.
fn drop_old_tags(desired: &DesiredHook, hook: &Hook, sent_values: &SentValues, context: &PlanContext) -> Option<Step> {
    let (wanted, mut kept) = (desired.tags(context.key), sent_values.clone());
    let tokens = [HiddenField::Token.letter(), HiddenField::SigningToken.letter()];
    kept.tags.retain(|tag| wanted.contains(tag) || tokens.iter().any(|letter| tag.starts_with(letter)));
    (kept != *sent_values).then(|| {
        let mark = Mark::new(&desired.identity, Some(kept));
        Step::Describe { id: hook.id, description: mark.below(&mark::text_of(hook.description())) }
    })
}
