//! A pass over a Set.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;

use super::children::{self, Children, Write};
use super::listing::{Listing, Projects};
use super::report::{self, Refusals};
use super::template::Template;
use crate::api::RECONCILE_REQUESTED_AT;
use crate::controller::cluster::{Events, Failure, Objects, Reporter};
use crate::controller::conditions;
use crate::controller::connection::Access;
use crate::controller::key::Key;
use crate::controller::known::{Known, LastSeenPath};
use crate::controller::schedule::{Call, Memories, Next, Pace, Retry, digest};
use crate::controller::seams::{Chance, Clock};
use crate::controller::telemetry::Metrics;
use crate::engine::{Problem, Reason, sets};
use crate::gitlab::Priority;

const WRITERS: usize = 8;
/// How soon a write to a child is tried again.
const CHILD_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Memory {
    projects: Projects,
    pace: Pace,
    status_retry: Retry,
    last_seen_path: LastSeenPath,
    /// No child is known to be in another shard.
    gathered: bool,
}

pub struct Reconciler<'a> {
    pub known: &'a Known,
    pub access: &'a Access<'a>,
    pub objects: &'a Objects<'a>,
    pub reporter: &'a Reporter<'a>,
    pub events: &'a Events,
    pub metrics: &'a Metrics,
    pub clock: Clock,
    pub chance: Chance,
    pub selector: Option<&'a str>,
    pub memories: Memories<Key, Memory>,
}

impl Reconciler<'_> {
    pub async fn reconcile(&self, key: &Key, line: Priority) -> Option<Next> {
        let mut memory = self.memories.take(key).unwrap_or_default();
        // The garbage collector deletes the children of a deleted Set, and each removes its own hook.
        let mut set = self.known.sets.get(key).filter(|set| !set.is_deleting())?;
        let mut child_retry = None;
        let status = match &set.spec {
            Err(problem) => (set.status.clone(), conditions::not_ready(problem)),
            Ok(spec) if spec.suspend => {
                memory.pace = Pace::Due;
                (set.status.clone(), conditions::suspended())
            }
            Ok(spec) => {
                let shard_keys =
                    Vec::from_iter(self.selector.unwrap_or_default().split([',', '=', '!', ' ', '(', ')']));
                let template = Template::new(key, &set, spec, &shard_keys);
                self.list_if_due(&template, line, &mut memory).await;
                let refusals = match memory.projects.listing() {
                    Some(listing) => self.write_children(&template, listing).await,
                    None => Refusals::new(),
                };
                if refusals.values().any(|problem| !problem.reason.is_stalled()) {
                    child_retry = Some(Next::change(self.clock.now().instant + CHILD_RETRY));
                }
                report::status(&key.name, &memory.projects, &self.members(&template), &refusals)
            }
        };
        let retry = self.reporter.report(key, &mut set, status, &mut memory.status_retry).await;
        let next = Next::earliest([memory.pace.next(), retry, child_retry]);
        self.memories.keep(key, memory);
        next
    }

    fn members(&self, template: &Template) -> Children {
        let mut members = self.known.named_as_children_of(template.key);
        members.retain(|_, child| template.set.owns(child) && !child.is_deleting());
        members
    }

    async fn list_if_due(&self, template: &Template<'_>, line: Priority, memory: &mut Memory) {
        let Template { key, set, spec, .. } = template;
        let session = self.access.resolve(&key.namespace, &spec.connection_ref.clone().unwrap_or_default()).await;
        let access =
            session.and_then(|session| Ok((self.known.permit(&session.connection, &key.namespace, false)?, session)));
        let summary =
            access.as_ref().map(|(permit, session)| (permit, session.revision)).map_err(|problem| &problem.message);
        let (inputs, began) =
            (digest((set.uid(), set.generation(), set.annotation(RECONCILE_REQUESTED_AT), summary)), self.clock.now());
        let Some(priority) = memory.pace.due(inputs, line, began) else { return };
        let listed = async {
            let (permit, session) = access?;
            if !memory.gathered {
                self.gather_children(template).await?;
                memory.gathered = true;
            }
            let client = session.client.clone().with_priority(priority);
            let listing = super::list::list(
                &client,
                &permit,
                &spec.projects,
                &self.members(template),
                &mut memory.last_seen_path,
            )
            .await?;
            // A fault in the template is the Set's, and not each child's.
            listing.projects.values().next().map(|project| sets::child_spec(&key.name, spec, project)).transpose()?;
            Ok(listing)
        };
        memory.projects = listed.await.map_or_else(Projects::Unlistable, Projects::Listed);
        let call = Call { inputs, priority, uid: set.uid(), interval: spec.interval.get() };
        memory.pace.finish(call, memory.projects.problem(), self.clock.now(), self.chance.jitter());
        self.metrics.count_reconcile(key.kind, began.instant, memory.projects.problem());
    }

    /// Brings along the children that stayed behind when the Set moved to this shard.
    async fn gather_children(&self, template: &Template<'_>) -> Result<(), Failure> {
        if self.selector.is_none() {
            return Ok(());
        }
        for child in self.objects.labelled_for(template.key).await? {
            let key = Key::of(crate::api::Kind::ProjectWebhook, &child.metadata);
            if template.set.owns(&child) && self.known.webhooks.get(&key).is_none() {
                self.objects.patch(&key, &child, template.relabel(&child)).await?;
            }
        }
        Ok(())
    }

    async fn write_children(&self, template: &Template<'_>, listing: &Listing) -> Refusals {
        let named = self.known.named_as_children_of(template.key);
        let ids = BTreeSet::from_iter(listing.projects.keys().chain(named.keys()).copied());
        let write = async |id| match children::decide(template, listing, id, named.get(&id)) {
            Ok(None) => None,
            Ok(Some(write)) => Some((id, self.write_child(template, id, write).await.err()?)),
            Err(problem) => Some((id, problem)),
        };
        futures::stream::iter(ids).map(write).buffer_unordered(WRITERS).filter_map(std::future::ready).collect().await
    }

    async fn write_child(&self, template: &Template<'_>, id: u64, write: Write) -> Result<(), Problem> {
        let key = template.child_key(id);
        let written = match write {
            Write::Create(child) => self.objects.create(&key, child).await,
            Write::Patch(child, patch) => self.objects.patch(&key, &child, patch).await.map(drop),
            Write::Delete(child) => self.objects.delete(&key, &child).await.map(|()| {
                let note = format!("deleted {}, whose project no longer matches", key.name);
                self.events.normal(template.key, template.set.uid(), "ProjectDeparted", &note);
            }),
        };
        match written {
            Err(failure) if failure.code() == Some(422) => {
                Err(Reason::InvalidSpec.because(format!("{failure}; correct the template")))
            }
            // The watch has yet to show a child that came or went, and will trigger a pass when it does.
            Err(failure) if failure.is_outdated() => Ok(()),
            written => Ok(written?),
        }
    }
}
