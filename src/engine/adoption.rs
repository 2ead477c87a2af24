//! Finds the hooks of other people that conflict with a desired hook, and decides which one to adopt under
//! `onConflict: Adopt`. The functions here do no I/O.
//!
//! Adopting the wrong hook overwrites values that nobody can read back. So adoption needs evidence, and it is not
//! enough that a hook looks similar:
//!
//! - A manifest from `glhook import` names its hook, and adopts no other.
//! - Any other manifest adopts the only hook that has its destination and no ownership mark. If there are several, it
//!   adopts the only one that equals it in all that GitLab shows.
//! - Where URL variables hide the destination, GitLab decides: it refuses a write that would change a variable.

use super::desired::DesiredHook;
use super::imported_from_annotation::{ImportSource, manifest_name};
use super::ownership_mark::Ownership;
use super::url_matching::{canonical, could_match, fill, has_placeholders};
use super::{Reason, SyncError, diff};
use crate::api::{ConflictPolicy, IMPORTED_FROM};
use crate::gitlab::Hook;

/// An `Adoption` is the decision to take over an existing hook that no installation of glhook has marked as its own.
pub struct Adoption<'a> {
    pub hook: &'a Hook,
    /// This flag is true if the hook matched only by a URL with placeholders, whose values GitLab hides. Nothing may
    /// then be written to the hook before GitLab has compared its URL variables with the desired ones.
    pub has_unverified_variables: bool,
}

/// Tells whether `hook` delivers where `desired` would, assuming that its URL variables have the desired values.
pub fn has_destination(desired: &DesiredHook, hook: &Hook) -> bool {
    if hook.url == desired.url {
        return true;
    }
    let Some(desired_url) = desired.effective_url() else {
        // A dry run such as `glhook plan` may lack the Secret that holds a URL variable's value. Each placeholder in
        // the desired URL then matches any text.
        return could_match(&desired.url, &hook.url);
    };
    let Some(hook_url) = fill(&hook.url, |name| desired.variable(name)) else { return false };
    let is_comparable = has_placeholders(&desired.url) || !has_placeholders(&hook.url);
    is_comparable && canonical(&desired_url) == canonical(&hook_url)
}

/// Returns the hook to adopt, or `None` if there is nothing to adopt. Fails with `Conflict` if a hook has the desired
/// destination and may not be adopted.
///
/// `ours` are the object's own hooks, and `others` are all the rest on the project. The hook of another object of this
/// installation is no conflict, since objects may share a destination.
pub fn choose<'a>(
    desired: &DesiredHook,
    ours: &[&Hook],
    others: &[&'a Hook],
) -> Result<Option<Adoption<'a>>, SyncError> {
    let is_unmarked = |hook: &&Hook| Ownership::of(hook.description()) == Ownership::Unmarked;
    if let ImportSource::Hook(imported) = &desired.import_source
        && let Some(hook) = others.iter().copied().filter(is_unmarked).find(|hook| imported.refers_to(hook))
    {
        return match ours.first() {
            None => Ok(Some(Adoption { hook, has_unverified_variables: false })),
            Some(own) => Err(name_is_taken(hook, own)),
        };
    }
    // Once the object's own hook delivers to the desired URL, hooks that others add for that URL are no conflict.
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
        (_, Some(hook), _) => Err(conflict_with_unmanaged(hook)),
        (_, None, Some(hook)) => Err(conflict_with_other_installation(hook)),
    }
}

/// Picks the hook to adopt from `conflicting`, and fails if nothing shows which of them the manifest is for.
/// `conflicting` holds the hooks that deliver to the desired URL and have no ownership mark, oldest first, and must not
/// be empty.
fn choose_among<'a>(
    desired: &DesiredHook,
    ours: &[&Hook],
    conflicting: &[&'a Hook],
    others: &[&Hook],
) -> Result<&'a Hook, SyncError> {
    let found = match (&desired.import_source, ours.first()) {
        (ImportSource::Hook(_), _) => None,
        (ImportSource::OldestNamed(_) | ImportSource::Numbered(_), Some(own)) => {
            return Err(name_is_taken(conflicting[0], own));
        }
        (ImportSource::OldestNamed(name), None) => {
            let has_the_name = |hook: &&Hook| manifest_name("", &hook.settings.name) == manifest_name("", name);
            conflicting.iter().copied().find(has_the_name).or_else(|| only_match(desired, conflicting))
        }
        (ImportSource::Numbered(id), None) if others.iter().any(|hook| hook.id == *id) => {
            conflicting.iter().copied().find(|hook| hook.id == *id)
        }
        (ImportSource::Numbered(_) | ImportSource::Unknown, _) => only_match(desired, conflicting),
    };
    found.ok_or_else(|| {
        let ids = Vec::from_iter(conflicting.iter().map(|hook| hook.id.to_string())).join(", ");
        Reason::Conflict.because(format!(
            "nothing shows that a hook with the same URL ({ids}) is the one to adopt; put the right hook's ID in the \
             annotation {IMPORTED_FROM}, or set onConflict to Ignore to create another beside it"
        ))
    })
}

/// Returns the only hook in `conflicting`, or else the only one that equals `desired` in all that GitLab's list of
/// hooks shows.
fn only_match<'a>(desired: &DesiredHook, conflicting: &[&'a Hook]) -> Option<&'a Hook> {
    if let [only] = conflicting[..] {
        return Some(only);
    }
    let equal = Vec::from_iter(conflicting.iter().copied().filter(|hook| diff::shows_no_difference(desired, hook)));
    if let [only] = equal[..] { Some(only) } else { None }
}

fn conflict_with_unmanaged(hook: &Hook) -> SyncError {
    Reason::Conflict.because(format!(
        "hook {} has the same URL and is not managed by glhook; set onConflict to Adopt to take it over, or to \
         Ignore to create another beside it",
        hook.id
    ))
}

fn conflict_with_other_installation(hook: &Hook) -> SyncError {
    let ownership = Ownership::of(hook.description());
    let owner = ownership.identity().map(|identity| format!(" (owner ID {})", identity.owner)).unwrap_or_default();
    Reason::Conflict.because(format!(
        "hook {} has the same URL and belongs to another installation{owner}; delete or orphan it there, or set \
         onConflict to Ignore to create another beside it",
        hook.id
    ))
}

/// Returns the error for a manifest from `glhook import` that would adopt one hook, while an object with the manifest's
/// name already owns another hook.
fn name_is_taken(to_adopt: &Hook, own: &Hook) -> SyncError {
    Reason::Conflict.because(format!(
        "the manifest would adopt hook {}, and hook {} already has this object's mark; give the manifest another name \
         to keep both, or set onConflict to Ignore to use the marked hook",
        to_adopt.id, own.id
    ))
}

/// Returns the error for a hook that cannot be adopted because of its URL variables: GitLab has found that they differ
/// from the desired ones, or there is no request that would make it compare them.
pub fn unverified_variables_error(id: u64) -> SyncError {
    Reason::Conflict.because(format!(
        "hook {id} has the same URL template, and may deliver elsewhere: its URL variables may differ from the \
         spec's. To adopt it, give the spec the variables and headers that the hook has now; to create another beside \
         it, set onConflict to Ignore"
    ))
}
