//! The planner: from the desired hook and the observed ones to a list of requests. Pure.

use std::time::Duration;

use super::adoption::{self, Adoption};
use super::desired::{DesiredHook, Value};
use super::destination::placeholders;
use super::diff::{self, Change, Diff, Operation};
use super::field::Field;
use super::hidden_field::Slot;
use super::mark::{self, FingerprintKey, Mark, Ownership, Seal};
use super::{Reason, SyncError};
use crate::gitlab::{Hook, Hooks, KeyKind};

/// GitLab's cap on each map, which it applies after merging.
const MAX_KEYS: usize = 20;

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
        map: KeyKind,
        key: String,
        value: String,
    },
    DeleteKey {
        id: u64,
        map: KeyKind,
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

    fn cost(self) -> u8 {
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

    fn new(action: Action, changes: Vec<Change>, steps: Vec<Step>) -> Self {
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
    fn sealed_description(&self, desired: &DesiredHook, sent_at: i64) -> String {
        let url = desired.values.contains_key(&Slot::Token).then(|| mark::url_digest(&desired.url));
        let (tags, has_secret_template) = (desired.tags(self.key), desired.template.is_secret);
        let seal = Seal { key_id: self.key.id().into(), sent_at, tags, url, has_secret_template };
        Mark::new(&desired.identity, Some(seal)).below(&desired.description)
    }
}

/// Fails only on a conflict. A hook that hides its keys is taken to have the
/// right ones, so only a plan that writes nothing may rest on such a hook.
pub fn plan(desired: &DesiredHook, hooks: &[Hook], context: &PlanContext) -> Result<Plan, SyncError> {
    let (ours, others) = mark::partition(hooks, &desired.identity, context.known_id);
    let adoption = adoption::choose(desired, &ours, &others)?;
    let candidates = adoption.as_ref().map_or(&ours[..], |adoption| std::slice::from_ref(&adoption.hook));

    let closest = candidates.iter().map(|hook| plan_for(desired, hook, context)).min_by_key(|plan| {
        let id = plan.action.hook_id();
        (!plan.inherits, plan.action.cost(), plan.changes.len(), id != context.known_id, id)
    });
    let mut plan = closest.unwrap_or_else(|| {
        let create = Step::Create { description: context.sealed_description(desired, context.now) };
        Plan::new(Action::Create, diff::additions(desired), vec![create])
    });
    plan.adopts = adoption.is_some();
    if let Some(Adoption { hook, is_unproven: true }) = adoption
        && !matches!(plan.steps.first(), Some(Step::Update { with_values: true, .. }))
    {
        return Err(adoption::delivers_elsewhere(hook.id));
    }

    let is_spare = |hook: &&Hook| Some(hook.id) != plan.action.hook_id();
    let is_prunable = |hook: &&Hook| desired.prune && Ownership::of(hook.description()) == Ownership::Unmarked;
    let (claimed, unmanaged): (Vec<_>, Vec<_>) =
        others.into_iter().filter(is_spare).filter(is_prunable).partition(|hook| (context.is_claimed)(hook));
    let twins = ours.into_iter().filter(is_spare).map(|hook| (hook.id, Surplus::Duplicate));
    plan.surplus = twins.chain(unmanaged.iter().map(|hook| (hook.id, Surplus::Unmanaged))).collect();
    plan.spared = claimed.iter().map(|hook| hook.id).collect();
    Ok(plan)
}

/// The plan that turns this one hook into the desired one.
pub(super) fn plan_for(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Plan {
    let diff = Diff::new(desired, hook, context.key);
    let resend = match (context.hidden, &diff.seal) {
        (HiddenValuePolicy::ResendNow, _) => true,
        (HiddenValuePolicy::CompareOnly, _) => !diff.marked,
        (HiddenValuePolicy::ResendAfter(_), None) => true,
        (HiddenValuePolicy::ResendAfter(age), Some(seal)) => {
            !desired.values.is_empty() && context.now.abs_diff(seal.sent_at) >= age.as_secs()
        }
    };
    let mut changes = diff.changes();
    if resend {
        changes.push(Change::hidden(Field::HiddenValues, Operation::Resend));
    }
    let id = hook.id;
    let plan = if changes.is_empty() && !diff.moves {
        Plan::new(Action::Keep { id }, changes, Vec::new())
    } else if let Some(why) = needs_replacing(desired, hook, &diff) {
        Plan::new(Action::Replace { id, why }, changes, replacement(desired, hook, context))
    } else {
        Plan::new(Action::Update { id }, changes, in_place(desired, hook, &diff, resend, context))
    };
    let compared_hidden = (desired.values.is_empty() || diff.seal.is_some()) && desired.is_complete();
    let inherits = mark::is_inherited(hook) && matches!(plan.action, Action::Update { .. });
    Plan { unsupported: diff.unsupported, compared_hidden, inherits, ..plan }
}

/// When the destination changes, GitLab wipes all headers, and all variables if
/// the hook had any, even those in the same request.
fn needs_replacing(desired: &DesiredHook, hook: &Hook, diff: &Diff) -> Option<&'static str> {
    let wants = |map| desired.keys(map).next().is_some();
    let has_variables = hook.keys(KeyKind::UrlVariables).is_some_and(|keys| !keys.is_empty());
    if !diff.moves {
        let dotted = diff.removed_keys().any(|(_, key)| !Hooks::can_address(key));
        dotted.then_some("GitLab cannot remove a key that has a dot")
    } else if wants(KeyKind::CustomHeaders) {
        Some("the destination changes, and in place GitLab would drop the headers")
    } else {
        (has_variables && wants(KeyKind::UrlVariables))
            .then_some("GitLab cannot change the destination of a hook with variables")
    }
}

pub(super) fn replacement(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Vec<Step> {
    // An unmarked hook is claimed first. Otherwise a crash after the create would strand it as somebody else's.
    let claim = Ownership::of(hook.description()).identity().is_none().then(|| Step::Describe {
        id: hook.id,
        description: Mark::new(&desired.identity, None).below(&desired.description),
    });
    let create = Step::Create { description: context.sealed_description(desired, context.now) };
    claim.into_iter().chain([create, Step::Delete { id: hook.id }]).collect()
}

fn in_place(desired: &DesiredHook, hook: &Hook, diff: &Diff, resend: bool, context: &PlanContext) -> Vec<Step> {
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
