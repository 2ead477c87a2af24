//! A plan, and what it is made with.

use std::time::Duration;

use super::desired::DesiredHook;
use super::diff::Change;
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::hidden_field::HiddenField;
use super::mark::{self, Mark, SentValues};
use super::{Reason, SyncError};
use crate::gitlab::{Hook, KeyKind};

#[derive(Clone, Copy)]
pub struct PlanContext<'a> {
    pub key: &'a FingerprintKey,
    /// Unix seconds.
    pub now: i64,
    pub hidden: HiddenValuePolicy,
    /// The hook that status names on this GitLab and project.
    pub known_id: Option<u64>,
    /// Whether another object has, or is about to take, this unmarked hook.
    pub is_claimed: &'a (dyn Fn(&Hook) -> bool + Sync),
}

/// What to do about hidden values that are not known to differ.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HiddenValuePolicy {
    /// Nothing. For a preview, which may not have the token that made the mark.
    CompareOnly,
    /// Send them if the mark cannot vouch for them, or last did this long ago.
    ResendAfter(Duration),
    ResendNow,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub action: Action,
    pub changes: Vec<Change>,
    /// The requests for `action`, in an order that is safe to stop anywhere.
    pub steps: Vec<Step>,
    /// Hooks to delete once the steps are done.
    pub surplus: Vec<(u64, Surplus)>,
    /// Unmarked hooks that would be among them, but for another object's claim.
    pub spared: Vec<u64>,
    /// Desired fields that this GitLab does not have.
    pub unsupported: Vec<Field>,
    /// False if the hook has hidden values that could not be compared.
    pub compared_hidden: bool,
    /// The hook is neither marked nor named by status.
    pub adopts: bool,
    /// Another object has left it the hook.
    pub inherits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Keep { id: u64 },
    Create,
    Update { id: u64 },
    Replace { id: u64, why: &'static str },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Surplus {
    /// A second hook with our mark.
    Duplicate,
    /// An unmarked hook, under `pruneUnmanaged`.
    Unmanaged,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Create {
        description: String,
    },
    /// Writes the description and nothing else.
    Describe {
        id: u64,
        description: String,
    },
    /// Writes every visible setting; `with_values` adds the URL and every hidden value.
    Update {
        id: u64,
        description: String,
        with_values: bool,
    },
    SetKey {
        id: u64,
        key_kind: KeyKind,
        key: String,
        value: String,
    },
    DeleteKey {
        id: u64,
        key_kind: KeyKind,
        key: String,
    },
    Delete {
        id: u64,
    },
}

impl Action {
    /// The existing hook that it starts from.
    pub fn hook_id(self) -> Option<u64> {
        match self {
            Self::Keep { id } | Self::Update { id } | Self::Replace { id, .. } => Some(id),
            Self::Create => None,
        }
    }

    pub(super) fn cost(self) -> u8 {
        match self {
            Self::Keep { .. } => 0,
            Self::Update { .. } => 1,
            Self::Replace { .. } | Self::Create => 2,
        }
    }
}

impl Plan {
    pub fn writes(&self) -> bool {
        !self.steps.is_empty() || !self.surplus.is_empty()
    }

    /// Whether the place had no hook of this object, so that the plan creates or adopts one.
    pub fn is_first_here(&self) -> bool {
        self.action == Action::Create || self.adopts
    }

    /// Whether it takes over a hook on a GitLab that cannot say if that has a token, and leaves it with none.
    pub fn may_clear_a_token(&self, desired: &DesiredHook, observed: &[Hook]) -> bool {
        let is_silent = |hook: &Hook| Some(hook.id) == self.action.hook_id() && hook.token_present.is_none();
        self.adopts && !desired.has_token() && observed.iter().any(is_silent)
    }

    /// The hook can exist, but not with all that the spec asks for.
    pub fn unsupported_error(&self) -> Option<SyncError> {
        (!self.unsupported.is_empty()).then(|| {
            let fields = Field::join(&self.unsupported);
            Reason::Unsupported
                .because(format!("this GitLab ignores {fields}; upgrade it, or take that out of the spec"))
        })
    }

    pub(super) fn new(action: Action, changes: Vec<Change>, steps: Vec<Step>) -> Self {
        Self {
            action,
            changes,
            steps,
            surplus: Vec::new(),
            spared: Vec::new(),
            unsupported: Vec::new(),
            compared_hidden: true,
            adopts: false,
            inherits: false,
        }
    }
}

impl PlanContext<'_> {
    pub(super) fn marked_description(&self, desired: &DesiredHook, sent_at: i64) -> String {
        let url = desired.values.contains_key(&HiddenField::Token).then(|| mark::url_digest(&desired.url));
        let (tags, has_secret_template) = (desired.tags(self.key), desired.template.is_secret);
        let sent_values = SentValues { key_id: self.key.id().into(), sent_at, tags, url, has_secret_template };
        Mark::new(&desired.identity, Some(sent_values)).below(&desired.description)
    }
}
