//! Which of other people's hooks are in the way, and which one to take over. Pure.
//!
//! Taking over the wrong hook overwrites values that nobody can read back. So it takes evidence, and likeness is none:
//!
//! - An imported manifest names its hook, and takes no other.
//! - Any other takes the one unmarked hook at its destination, or of several the one that equals it in all that shows.
//! - Where variables hide the destination, GitLab has the last word: it refuses a write that would change one.

use super::desired::DesiredHook;
use super::destination::{canonical, could_be, fill, has_placeholders};
use super::import_source::{ImportSource, name_for};
use super::mark::Ownership;
use super::{Reason, SyncError, diff};
use crate::api::{ConflictPolicy, IMPORTED_FROM};
use crate::gitlab::Hook;

pub struct Adoption<'a> {
    pub hook: &'a Hook,
    /// Only its URL's template speaks for it, so nothing may be written before GitLab has compared the variables.
    pub has_unverified_variables: bool,
}

/// Whether the hook delivers where `desired` would, if any variables that it has have the desired values.
pub fn has_destination(desired: &DesiredHook, hook: &Hook) -> bool {
    if hook.url == desired.url {
        return true;
    }
    let is_comparable = has_placeholders(&desired.url) || !has_placeholders(&hook.url);
    match (desired.effective_url(), fill(&hook.url, |name| desired.variable(name))) {
        (Some(wanted), Some(actual)) => is_comparable && canonical(&wanted) == canonical(&actual),
        (Some(_), None) => false,
        // For a preview that lacks a Secret.
        (None, _) => could_be(&desired.url, &hook.url),
    }
}

/// `ours` and `others` are all the hooks there. Another object of this installation may share a destination.
pub fn choose<'a>(
    desired: &DesiredHook,
    ours: &[&Hook],
    others: &[&'a Hook],
) -> Result<Option<Adoption<'a>>, SyncError> {
    let is_unmarked = |hook: &&Hook| Ownership::of(hook.description()) == Ownership::Unmarked;
    if let ImportSource::Hook(name) = &desired.import_source
        && let Some(hook) = others.iter().copied().filter(is_unmarked).find(|hook| name.names(hook))
    {
        return match ours.first() {
            None => Ok(Some(Adoption { hook, has_unverified_variables: false })),
            Some(own) => Err(name_is_taken(hook, own)),
        };
    }
    // Once a hook of ours is there it is the incumbent, and later arrivals are no conflict.
    if desired.on_conflict == ConflictPolicy::Ignore || ours.iter().any(|hook| has_destination(desired, hook)) {
        return Ok(None);
    }
    let is_foreign = |hook: &&Hook| {
        Ownership::of(hook.description()).identity().is_none_or(|identity| identity.owner != desired.identity.owner)
    };
    let conflicting = others.iter().copied().filter(|hook| has_destination(desired, hook)).filter(is_foreign);
    let (unmarked, marked): (Vec<_>, Vec<_>) = conflicting.partition(is_unmarked);
    match (desired.on_conflict, unmarked.first(), marked.first()) {
        (_, None, None) => Ok(None),
        (ConflictPolicy::Adopt, Some(_), _) => {
            let hook = choose_among(desired, ours, &unmarked, others)?;
            Ok(Some(Adoption { hook, has_unverified_variables: has_placeholders(&hook.url) }))
        }
        (_, Some(hook), _) => Err(Reason::Conflict.because(format!(
            "hook {} has the same URL and is not managed by glhook; set onConflict to Adopt to take it over, or to \
             Ignore to create another beside it",
            hook.id
        ))),
        (_, None, Some(hook)) => Err(Reason::Conflict.because(format!(
            "hook {} has the same URL and belongs to another installation{}; delete or orphan it there, or set \
             onConflict to Ignore to create another beside it",
            hook.id,
            Ownership::of(hook.description())
                .identity()
                .map(|identity| format!(" (owner ID {})", identity.owner))
                .unwrap_or_default()
        ))),
    }
}

/// Among `conflicting`, which are unmarked, at the destination, oldest first, and at least one.
fn choose_among<'a>(
    desired: &DesiredHook,
    ours: &[&Hook],
    conflicting: &[&'a Hook],
    others: &[&Hook],
) -> Result<&'a Hook, SyncError> {
    let only = |hooks: Vec<&'a Hook>| if let [hook] = hooks[..] { Some(hook) } else { None };
    let equal = || Vec::from_iter(conflicting.iter().copied().filter(|hook| diff::shows_no_difference(desired, hook)));
    let only_match = || only(conflicting.to_vec()).or_else(|| only(equal()));
    let found = match (&desired.import_source, ours.first()) {
        (ImportSource::Hook(_), _) => None,
        (ImportSource::OldestNamed(_) | ImportSource::Numbered(_), Some(own)) => {
            return Err(name_is_taken(conflicting[0], own));
        }
        (ImportSource::OldestNamed(name), None) => conflicting
            .iter()
            .copied()
            .find(|hook| name_for("", &hook.settings.name) == name_for("", name))
            .or_else(only_match),
        (ImportSource::Numbered(id), None) if others.iter().any(|hook| hook.id == *id) => {
            conflicting.iter().copied().find(|hook| hook.id == *id)
        }
        (ImportSource::Numbered(_) | ImportSource::Unknown, _) => only_match(),
    };
    found.ok_or_else(|| {
        let ids = Vec::from_iter(conflicting.iter().map(|hook| hook.id.to_string())).join(", ");
        Reason::Conflict.because(format!(
            "nothing shows that a hook with the same URL ({ids}) is the one meant; put its ID in the annotation \
             {IMPORTED_FROM}, or set onConflict to Ignore to create another beside it"
        ))
    })
}

fn name_is_taken(meant: &Hook, own: &Hook) -> SyncError {
    Reason::Conflict.because(format!(
        "the manifest would adopt hook {}, and hook {} already has this object's mark; give the manifest another name \
         to keep both, or set onConflict to Ignore to go on with the second",
        meant.id, own.id
    ))
}

/// For a hook whose variables GitLab has found to differ, or cannot be asked about.
pub fn delivers_elsewhere(id: u64) -> SyncError {
    Reason::Conflict.because(format!(
        "hook {id} has the same URL template, and may deliver elsewhere: its variables are not known to have these \
         values. To adopt it, give it the values and keys that it has; to create another beside it, set onConflict to Ignore"
    ))
}
