//! Works out which existing hook `glhook import` wrote a manifest from, so that the manifest adopts that hook and no
//! other. The functions here do no I/O.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;

use super::url_matching::could_match;
use super::{Reason, SyncError};
use crate::api::{ConflictPolicy, IMPORTED_FROM, PathOrId, WebhookSpec};
use crate::gitlab::Hook;

const MAX_NAME_LENGTH: usize = 200;

/// A `HookRef` is the value of the `glhook.dev/imported-from` annotation, written as `ID` or `ID@TIME`. The time is
/// when the hook was created, and tells it from a hook with the same ID on another GitLab.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct HookRef {
    pub id: u64,
    created_at: Option<Timestamp>,
}

impl HookRef {
    pub fn of(hook: &Hook) -> Self {
        Self { id: hook.id, created_at: hook.created_at.as_ref().and_then(|at| at.parse().ok()) }
    }

    /// Tells whether this reference points to `hook`.
    pub fn refers_to(&self, hook: &Hook) -> bool {
        self.id == hook.id && self.created_at.is_none_or(|at| Self::of(hook).created_at == Some(at))
    }
}

impl fmt::Display for HookRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.created_at {
            Some(created_at) => write!(f, "{}@{created_at}", self.id),
            None => write!(f, "{}", self.id),
        }
    }
}

impl FromStr for HookRef {
    type Err = SyncError;

    fn from_str(text: &str) -> Result<Self, SyncError> {
        let (id, time) = match text.split_once('@') {
            Some((id, time)) => (id, Some(time)),
            None => (text, None),
        };
        match (id.parse(), time.map(str::parse).transpose()) {
            (Ok(id), Ok(created_at)) => Ok(Self { id, created_at }),
            _ => Err(Reason::InvalidSpec.because(format!(
                "the annotation {IMPORTED_FROM} must be a hook's ID, or ID@TIME as `glhook import` writes it; correct \
                 or remove it"
            ))),
        }
    }
}

/// An `ImportSource` is what a manifest shows about the hook that it was imported from.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum ImportSource {
    /// The manifest was written by hand, or does not have `onConflict: Adopt`.
    Unknown,
    /// The `glhook.dev/imported-from` annotation names the hook.
    Hook(HookRef),
    /// The manifest's name is what [`manifest_name`] makes of its project or group and of the hook name held here. In
    /// release 0.1.0, which recorded no hook ID in an annotation, `glhook import` named a manifest so if its hook was
    /// the oldest one with that hook name.
    OldestNamed(String),
    /// The manifest's name ends in this hook ID. When several hooks had the same name in GitLab, `glhook import` of
    /// release 0.1.0 appended the ID to the manifest's name for all but the oldest. A name can end in a number by
    /// chance, so the ID counts only if that hook delivers to the manifest's URL.
    Numbered(u64),
}

impl ImportSource {
    /// Works out which hook an object was imported from, by its `glhook.dev/imported-from` annotation, or without one
    /// by its name. Fails if the annotation is malformed.
    pub fn of(object_name: &str, annotation: Option<&str>, spec: &WebhookSpec) -> Result<Self, SyncError> {
        if spec.settings.on_conflict != ConflictPolicy::Adopt {
            return Ok(Self::Unknown);
        }
        if let Some(annotation) = annotation {
            return annotation.parse().map(Self::Hook);
        }
        // `glhook import` in release 0.1.0 wrote no annotation to say which hook a manifest came from, so the hook is
        // inferred from the object name that it generated. That release could not import system hooks, so nothing is
        // inferred for a SystemWebhook.
        if spec.parent == PathOrId::instance() {
            return Ok(Self::Unknown);
        }
        let Some(hook_name) = &spec.settings.name else { return Ok(Self::Unknown) };
        let id_in = |suffix: &str| suffix.strip_prefix('-')?.split('-').next()?.parse().ok();
        let imported_name = manifest_name(&spec.parent.to_string(), hook_name);
        Ok(match object_name.strip_prefix(&imported_name) {
            Some("") => Self::OldestNamed(hook_name.clone()),
            Some(suffix) if let Some(id) = id_in(suffix) => Self::Numbered(id),
            _ => Self::Unknown,
        })
    }

    /// Tells whether a manifest with `onConflict: Adopt` and this `url` could adopt `hook`, for some values of its URL
    /// variables.
    pub fn could_adopt(&self, url: &str, hook: &Hook) -> bool {
        if let Self::Hook(imported) = self { imported.refers_to(hook) } else { could_match(url, &hook.url) }
    }

    /// Returns the hook ID in the manifest's `glhook.dev/imported-from` annotation, if it has one.
    pub fn hook_id(&self) -> Option<u64> {
        if let Self::Hook(imported) = self { Some(imported.id) } else { None }
    }
}

/// Returns the object name that `glhook import` makes from the path of a project or group and a hook's name. The
/// command uses it unless another manifest already has it.
pub fn manifest_name(path: &str, hook_name: &str) -> String {
    let words = format!("{path} {hook_name}").to_ascii_lowercase();
    let words = words.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("-");
    let name = name[..name.len().min(MAX_NAME_LENGTH)].trim_end_matches('-');
    if name.is_empty() { "hook" } else { name }.into()
}
