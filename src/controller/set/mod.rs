//! The reconciler of ProjectWebhookSets.

mod children;
mod status;

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

pub use self::children::owner_of;
use super::conditions::{self, Finding};
use super::context::Context;
use super::grants::Permit;
use super::object::{Key, Set};
use super::pace::{Next, Pace, digest};
use super::session::{self, Session};
use crate::api::{ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT, SetStatus};
use crate::engine::{Problem, sets};
use crate::gitlab::{Priority, Project, Scope, Target};

/// How soon a write to a child is tried again.
const CHILD_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Memory {
    pace: Pace,
    /// `None` until a listing for the current spec has succeeded, and after one has failed.
    listing: Option<Listing>,
    problem: Option<Problem>,
    /// The reference to the group, and the path that it last led to.
    sighting: Option<(String, String)>,
    /// No child is known to be in another shard.
    gathered: bool,
}

struct Listing {
    projects: Vec<Project>,
    /// Projects that were each confirmed to match no longer. Only their children are deleted.
    departed: Vec<u64>,
}

struct Pass<'a> {
    context: &'a Context,
    key: &'a Key,
    set: &'a Set,
    spec: &'a ProjectWebhookSetSpec,
}

pub async fn reconcile(context: &Context, key: &Key) -> Option<Next> {
    let mut memory = context.set_memories.lock().remove(key).unwrap_or_default();
    // The garbage collector deletes the children of a deleted Set, and each removes its own hook.
    let set = context.sets.get(key).filter(|set| !set.is_deleting())?;
    let report = |status: SetStatus, findings: Vec<Finding>| {
        conditions::report(context, &context.sets, key, &set, status, findings)
    };
    let spec = match &set.spec {
        Ok(spec) if !spec.suspend => spec,
        Ok(_) => return (!report(set.status.clone(), conditions::suspended()).await).then(Next::soon),
        Err(problem) => return (!report(set.status.clone(), conditions::not_ready(problem)).await).then(Next::soon),
    };

    let pass = Pass { context, key, set: &set, spec };
    pass.list_if_due(&mut memory).await;
    let refusals = match &memory.listing {
        Some(listing) => pass.write_children(listing).await,
        None => BTreeMap::new(),
    };
    let (status, shortfall) = pass.count(memory.listing.as_ref(), &refusals);
    let findings = match memory.problem.as_ref().or(shortfall.as_ref()) {
        Some(problem) => conditions::not_ready(problem),
        None => conditions::ready("Synced", format!("{0} of {0} hooks are ready", status.matched)),
    };
    let mut next = if report(status, findings).await { memory.pace.next() } else { Next::soon() };
    if refusals.values().any(|problem| !problem.reason.is_stalled()) {
        next.at = next.at.min(Instant::now() + CHILD_RETRY);
    }
    context.set_memories.lock().insert(key.clone(), memory);
    Some(next)
}

impl Pass<'_> {
    async fn list_if_due(&self, memory: &mut Memory) {
        let session =
            session::resolve(self.context, self.key, &self.spec.connection_ref.clone().unwrap_or_default()).await;
        let access = session.and_then(|session| Ok((session.permit(self.context, self.key, false)?, session)));
        let summary =
            access.as_ref().map(|(permit, session)| (permit, session.revision)).map_err(|problem| &problem.message);
        let request = self.set.annotation(RECONCILE_REQUESTED_AT);
        let Some(priority) = memory.pace.begin(digest((self.set.uid(), self.set.generation(), request, summary)))
        else {
            return;
        };
        let started = Instant::now();
        let listing = match access {
            Ok((permit, session)) => self.list(&session, &permit, priority, memory).await,
            Err(problem) => Err(problem),
        };
        memory.problem = listing.as_ref().err().cloned();
        memory.listing = listing.ok();
        memory.pace.finish(memory.problem.as_ref(), self.set.uid(), self.spec.interval.get());
        self.context.metrics.count_reconcile(self.key.kind, started, memory.problem.as_ref());
    }

    async fn list(
        &self,
        session: &Session,
        permit: &Permit,
        priority: Priority,
        memory: &mut Memory,
    ) -> Result<Listing, Problem> {
        if !memory.gathered {
            self.gather_children().await?;
            memory.gathered = true;
        }
        let matcher = sets::Matcher::new(&self.spec.projects)?;
        let named = Target::new(Scope::Group, &self.spec.projects.group);
        let sighted = memory.sighting.as_ref().filter(|(of, _)| of == named.reference()).map(|(_, path)| &**path);
        if named.path().or(sighted).is_some_and(|path| !permit.reaches_into(path)) {
            return Err(permit.refusal());
        }
        let client = session.client.clone().with_priority(priority);
        let group = client.group(named.reference()).await?;
        memory.sighting = Some((named.reference().into(), group.path.clone()));
        if !permit.reaches_into(&group.path) {
            return Err(permit.refusal());
        }

        let mut members = self.children();
        members.retain(|_, (_, child)| !child.is_deleting());
        let mut departed: Vec<_> = members.keys().copied().collect();
        let mut projects = matcher.discover(&client, &group, &departed).await?;
        departed.retain(|id| projects.binary_search_by_key(id, |project| project.id).is_err());
        // A child whose grant was withdrawn stays, and says so itself. No new one shows a tenant such a project.
        projects.retain(|project| permit.allows(&project.path) || members.contains_key(&project.id));
        // A fault in the template is the Set's, and not each child's.
        projects.first().map(|project| sets::child_spec(&self.key.name, self.spec, project)).transpose()?;
        Ok(Listing { projects, departed })
    }
}
