//! The requests that update a hook in place. Pure.

use super::desired::{DesiredHook, Value};
use super::destination::placeholders;
use super::diff::{Diff, Operation};
use super::hidden_field::Slot;
use super::mark::{self, Mark, Seal};
use super::plan::{PlanContext, Step};
use crate::gitlab::{Hook, Hooks, KeyKind};

/// GitLab's cap on each map, which it applies after merging.
const MAX_KEYS: usize = 20;

pub(super) fn in_place(
    desired: &DesiredHook,
    hook: &Hook,
    diff: &Diff,
    resend: bool,
    context: &PlanContext,
) -> Vec<Step> {
    let id = hook.id;
    // The new mark vouches for the token at this URL, which one from 0.1.0 does not.
    let is_token_in_doubt = hook.token_present.is_none()
        && desired.values.contains_key(&Slot::Token)
        && diff.seal.as_ref().is_some_and(|seal| seal.url.is_none());
    let in_one_request = resend || diff.moves || hook.url != desired.url || diff.seal.is_none() || is_token_in_doubt;
    let (mut sets, mut with_values) = (Vec::new(), in_one_request);
    for (slot, operation) in &diff.hidden {
        match (slot, desired.values.get(slot)) {
            (Slot::Keyed(..), None) if *operation == Operation::Remove => {}
            (Slot::Keyed(map, key), Some(Value::Literal(value))) if !in_one_request && Hooks::can_address(key) => {
                sets.push(Step::SetKey { id, map: *map, key: key.clone(), value: value.clone() });
            }
            _ => with_values = true,
        }
    }

    // Removals go last, so that a renamed header is never absent; but first where the cap leaves no room.
    let makes_room = |&(map, key): &(KeyKind, &str)| {
        let crowded = desired.keys(map).count() + diff.removed_keys().filter(|(of, _)| *of == map).count() > MAX_KEYS;
        crowded && !(map == KeyKind::UrlVariables && placeholders(&hook.url).any(|used| used == key))
    };
    let (early, late): (Vec<_>, Vec<_>) = diff.removed_keys().filter(|_| !diff.moves).partition(makes_room);
    let delete = |(map, key): (KeyKind, &str)| Step::DeleteKey { id, map, key: key.into() };

    let sent_at = diff.seal.as_ref().filter(|_| !with_values).map_or(context.now, |seal| seal.sent_at);
    let description = context.sealed_description(desired, sent_at);
    let update = (with_values || !diff.visible.is_empty() || description != hook.description())
        .then_some(Step::Update { id, description, with_values });
    let unseal = diff.seal.as_ref().filter(|_| !sets.is_empty()).and_then(|seal| unseal(desired, hook, seal, context));
    let steps = early.into_iter().map(delete).chain(unseal).chain(sets).chain(update);
    steps.chain(late.into_iter().map(delete)).collect()
}

/// A per-key write cannot carry the mark, so the mark first stops vouching for
/// old values. If it did not, a crash and then a revert would leave the new
/// value in GitLab under a mark that swears to the old.
fn unseal(desired: &DesiredHook, hook: &Hook, seal: &Seal, context: &PlanContext) -> Option<Step> {
    let (wanted, mut kept) = (desired.tags(context.key), seal.clone());
    let tokens = [Slot::Token.letter(), Slot::SigningToken.letter()];
    kept.tags.retain(|tag| wanted.contains(tag) || tokens.iter().any(|letter| tag.starts_with(letter)));
    (kept != *seal).then(|| {
        let mark = Mark::new(&desired.identity, Some(kept));
        Step::Describe { id: hook.id, description: mark.below(&mark::text_of(hook.description())) }
    })
}
