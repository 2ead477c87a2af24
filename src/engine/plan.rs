//! The types of a plan, which is the list of requests that makes a hook in GitLab equal to its spec. A plan is plain
//! data, as in Terraform or external-dns, so a dry run can print it. The `planner` module makes it.

use std::time::Duration;

use super::desired::DesiredHook;
use super::diff::{Change, Operation};
use super::drain_replaced_hook::Drain;
use super::field::Field;
use super::fingerprint_key::FingerprintKey;
use super::ownership_mark::{self, Mark, SentValues};
use super::{Reason, SyncError};
use crate::api::RetiredHook;
use crate::gitlab::{Hook, KeyKind};

/// A `PlanContext` holds what the planner needs besides the desired hook and the observed ones.
#[derive(Clone, Copy)]
pub struct PlanContext<'a> {
    pub key: &'a FingerprintKey,
    /// The current time is given in Unix seconds.
    pub now: i64,
    pub hidden: HiddenValuePolicy,
    /// The known ID is the hook ID that the object's status records for the GitLab and project that the plan is for.
    pub known_id: Option<u64>,
    pub drain: Drain,
    /// The object's status lists these hooks as retired. One that still works may have had a request to retire it that
    /// got no answer, and can take effect yet.
    pub listed_as_retired: &'a [RetiredHook],
    /// This callback tells whether a hook without an ownership mark belongs to another object, or is about to be
    /// adopted by one. `pruneUnmanaged` does not delete such a hook.
    pub is_claimed: &'a (dyn Fn(&Hook) -> bool + Sync),
    /// This callback tells whether a hook with another object's mark is proved to be a copy that a project template has
    /// made. The plan deletes such a hook.
    pub is_copy: &'a (dyn Fn(&Hook) -> bool + Sync),
}

/// A `HiddenValuePolicy` says when to send tokens, headers and URL variables again although they are not known to
/// differ. GitLab never shows these values, so only sending them again undoes an edit that somebody made by hand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HiddenValuePolicy {
    /// Sends tokens, headers and URL variables again only to a hook that has no ownership mark. A preview uses this,
    /// because it may not have the API token that is needed to check their digests in the mark.
    CompareOnly,
    /// Sends tokens, headers and URL variables again if the hook's description has no digests to compare them with, or
    /// says that they were last sent at least this long ago.
    ResendAfter(Duration),
    ResendNow,
}

/// A `Plan` says how one object's hooks differ from its spec, and which requests remove the difference.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub action: Action,
    pub changes: Vec<Change>,
    /// The steps are the requests to GitLab that carry out the plan, in such an order that it is safe to stop after
    /// any.
    pub steps: Vec<Step>,
    /// Surplus hooks are those that the plan removes, apart from a hook that it replaces. Each has its ID and the
    /// reason here.
    pub surplus: Vec<(u64, Surplus)>,
    /// These surplus hooks are retired and not deleted at once, because GitLab may have queued a delivery for them that
    /// the object's hook does not get.
    pub to_retire: Vec<u64>,
    /// These hooks of the object are retired, and their drain period is not over.
    pub retired: Vec<RetiredHook>,
    /// Spared hooks are those that `pruneUnmanaged` would delete, but that another object has or could adopt.
    pub spared: Vec<u64>,
    /// Unsupported fields are those that the spec asks for and this GitLab does not have.
    pub unsupported: Vec<Field>,
    /// This flag is false if the hook has tokens, headers or URL variables whose values could not be compared with the
    /// spec's.
    pub compared_hidden: bool,
    /// A plan adopts if it takes over a hook that has no ownership mark and is not in the object's status.
    pub adopts: bool,
    /// This flag is true if the plan makes the first update to a hook that another object has orphaned and handed over
    /// to this one.
    pub inherits: bool,
}

/// An `Action` sums up what a plan does to the object's hook. `Replace` creates a new hook and then retires the old.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Keep { id: u64 },
    Create,
    Update { id: u64 },
    Replace { id: u64, why: &'static str },
}

/// `Surplus` is the reason why a plan deletes a hook other than the one that it keeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Surplus {
    /// The hook's description names this object as its owner, but the plan keeps another of the object's hooks.
    Duplicate,
    /// The hook has no ownership mark in its description, and the spec sets `pruneUnmanaged`.
    Unmanaged,
    /// The hook is a copy of another project's hook, which GitLab made along with this project.
    Copy,
    /// The hook is retired, and its drain period is over.
    Drained,
}

/// A `Step` is one write request to GitLab. Each `description` is the hook's whole description, with the ownership mark
/// at its end.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Creates a hook with all of its settings, tokens, headers and URL variables.
    Create { description: String },
    /// Writes a hook's description and nothing else.
    Describe { id: u64, description: String },
    /// Writes every setting that GitLab shows but the URL. With `with_values`, it also writes the URL and all tokens,
    /// headers and URL variables, which can only be sent together.
    Update { id: u64, description: String, with_values: bool },
    /// Sets one custom header or URL variable.
    SetKey { id: u64, key_kind: KeyKind, key: String, value: String },
    /// Removes one custom header or URL variable.
    DeleteKey { id: u64, key_kind: KeyKind, key: String },
    /// Retires the hook that the preceding create has replaced, or deletes it if there is no drain period.
    RetirePredecessor,
}

impl Action {
    /// Returns the ID of the existing hook that the action keeps, updates or replaces.
    pub fn hook_id(self) -> Option<u64> {
        match self {
            Self::Keep { id } | Self::Update { id } | Self::Replace { id, .. } => Some(id),
            Self::Create => None,
        }
    }

    /// Ranks keeping, updating and replacing a hook by how much each disturbs it, so that of duplicate hooks the
    /// planner keeps the cheapest to correct.
    pub(super) fn cost(self) -> u8 {
        match self {
            Self::Keep { .. } => 0,
            Self::Update { .. } => 1,
            Self::Replace { .. } | Self::Create => 2,
        }
    }
}

impl Plan {
    /// Tells whether executing the plan sends any write to GitLab.
    pub fn writes(&self) -> bool {
        !self.steps.is_empty() || !self.surplus.is_empty()
    }

    /// Tells whether the hooks that take events are right, so that the plan at most deletes retired ones.
    pub fn is_in_sync(&self) -> bool {
        self.steps.is_empty() && self.surplus.iter().all(|(_, why)| *why == Surplus::Drained)
    }

    /// Tells whether the object's hook exists and is not known to differ from the spec. Its tokens, headers and URL
    /// variables may still be due to be sent again.
    pub fn finds_no_difference(&self) -> bool {
        let keeps_the_hook = matches!(self.action, Action::Keep { .. } | Action::Update { .. });
        keeps_the_hook && self.changes.iter().all(|change| change.operation == Operation::Resend)
    }

    /// Tells whether the hook `id` is retired and still in GitLab.
    pub fn is_retired(&self, id: u64) -> bool {
        self.retired.iter().any(|retired| retired.hook_id == id)
    }

    /// Tells whether the object had no hook on this project, group or instance, so that the plan creates or adopts one.
    pub fn creates_or_adopts(&self) -> bool {
        self.action == Action::Create || self.adopts
    }

    /// Tells whether the plan may remove a secret token unnoticed. That is so if it adopts a hook for a spec that has
    /// no token, on a GitLab too old to show whether the hook has one.
    pub fn may_clear_a_token(&self, desired: &DesiredHook, observed: &[Hook]) -> bool {
        let may_have_token = |hook: &Hook| Some(hook.id) == self.action.hook_id() && hook.token_present.is_none();
        self.adopts && !desired.has_token() && observed.iter().any(may_have_token)
    }

    /// Returns an `Unsupported` error that names the fields which the spec sets and this GitLab ignores, if there are
    /// any.
    pub fn unsupported_error(&self) -> Option<SyncError> {
        if self.unsupported.is_empty() {
            return None;
        }
        let fields = Field::join(&self.unsupported);
        let message = format!("this GitLab ignores {fields}; upgrade it, or take that out of the spec");
        Some(Reason::Unsupported.because(message))
    }

    pub(super) fn new(action: Action, changes: Vec<Change>, steps: Vec<Step>) -> Self {
        Self {
            action,
            changes,
            steps,
            surplus: Vec::new(),
            to_retire: Vec::new(),
            retired: Vec::new(),
            spared: Vec::new(),
            unsupported: Vec::new(),
            compared_hidden: true,
            adopts: false,
            inherits: false,
        }
    }
}

impl PlanContext<'_> {
    /// Returns the description to store on the hook: the spec's text, and below it an ownership mark which records that
    /// the desired tokens, headers and URL variables were sent at `sent_at`.
    pub(super) fn marked_description(&self, desired: &DesiredHook, sent_at: i64) -> String {
        let sent_values = SentValues {
            key_id: self.key.id().into(),
            sent_at,
            tags: desired.tags(self.key),
            url: desired.has_token().then(|| ownership_mark::url_digest(&desired.url)),
            has_secret_template: desired.template.is_secret,
        };
        Mark::new(&desired.identity, Some(sent_values)).below(&desired.description)
    }
}
