//! Which hook an imported manifest was written from. Pure.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;

use super::destination::could_be;
use super::{Reason, SyncError};
use crate::api::{ConflictPolicy, IMPORTED_FROM, Reference, WebhookSpec};
use crate::gitlab::Hook;

/// `ID`, or `ID@TIME`. The time of its creation tells it from a hook with that ID on another GitLab.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct HookRef {
    pub id: u64,
    created_at: Option<Timestamp>,
}

impl HookRef {
    pub fn of(hook: &Hook) -> Self {
        Self { id: hook.id, created_at: hook.created_at.as_ref().and_then(|at| at.parse().ok()) }
    }

    pub fn names(&self, hook: &Hook) -> bool {
        self.id == hook.id && self.created_at.is_none_or(|at| Self::of(hook).created_at == Some(at))
    }
}

impl fmt::Display for HookRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.id, self.created_at.map(|at| format!("@{at}")).unwrap_or_default())
    }
}

impl FromStr for HookRef {
    type Err = SyncError;

    fn from_str(text: &str) -> Result<Self, SyncError> {
        let (id, time) = text.split_once('@').map_or((text, None), |(id, time)| (id, Some(time)));
        match (id.parse(), time.map(str::parse).transpose()) {
            (Ok(id), Ok(created_at)) => Ok(Self { id, created_at }),
            _ => Err(Reason::InvalidSpec.because(format!(
                "the annotation {IMPORTED_FROM} must be a hook's ID, or as `glhook import` wrote it; correct or remove it"
            ))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub enum ImportSource {
    /// It was written by hand, or adopts nothing.
    Unknown,
    Hook(HookRef),
    /// 0.1.0 wrote no annotation. Of the hooks with one name, the oldest got the plain [`name_for`] it.
    OldestNamed(String),
    /// Each other got that and its ID. A name can have that form by chance, so it counts only at the same destination.
    Numbered(u64),
}

impl ImportSource {
    pub fn of(object_name: &str, annotation: Option<&str>, spec: &WebhookSpec) -> Result<Self, SyncError> {
        if spec.settings.on_conflict != ConflictPolicy::Adopt {
            return Ok(Self::Unknown);
        }
        if let Some(annotation) = annotation {
            return annotation.parse().map(Self::Hook);
        }
        // 0.1.0 imported no system hook.
        let hook_name = spec.settings.name.as_ref().filter(|_| spec.parent != Reference::instance());
        let Some(hook_name) = hook_name else { return Ok(Self::Unknown) };
        let id_in = |suffix: &str| suffix.strip_prefix('-')?.split('-').next()?.parse().ok();
        Ok(match object_name.strip_prefix(&name_for(&spec.parent.to_string(), hook_name)) {
            Some("") => Self::OldestNamed(hook_name.clone()),
            Some(suffix) if let Some(id) = id_in(suffix) => Self::Numbered(id),
            _ => Self::Unknown,
        })
    }

    /// For a spec with `onConflict: Adopt` and this URL, whatever its variables turn out to be.
    pub fn could_adopt(&self, url: &str, hook: &Hook) -> bool {
        if let Self::Hook(name) = self { name.names(hook) } else { could_be(url, &hook.url) }
    }

    pub fn hook_id(&self) -> Option<u64> {
        if let Self::Hook(name) = self { Some(name.id) } else { None }
    }
}

/// The name that `import` gives a manifest, unless that is taken.
pub fn name_for(path: &str, hook_name: &str) -> String {
    let words = format!("{path} {hook_name}").to_ascii_lowercase();
    let words = words.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = Vec::from_iter(words).join("-");
    let name = name[..name.len().min(200)].trim_end_matches('-');
    if name.is_empty() { "hook" } else { name }.into()
}
