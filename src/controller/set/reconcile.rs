//! A pass over a Set. It calls no GitLab.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;
use tracing::warn;

use super::backlog::Backlog;
use super::children::{Children, Family, Life};
use super::list::Lister;
use super::listing::Projects;
use super::report::{self, Unwritten};
use super::template::Template;
use super::write::Writer;
use crate::api::SetStatus;
use crate::controller::cluster::{ApiServerError, ObjectClient, StatusRetry, StatusWriter};
use crate::controller::conditions::{self, NewCondition};
use crate::controller::key::ObjectKey;
use crate::controller::known::{Cache, Set};
use crate::controller::schedule::{Requeue, Retry, StateMap};
use crate::controller::seams::{Clock, Rng};
use crate::engine::SyncError;

/// With no listing, children in other shards are looked for this often. With one, each that is wanted shows as missing,
/// and the Set's interval will do for the rest.
const GATHER_INTERVAL: Duration = Duration::from_secs(60);

/// The children that there were when none was known to be in another shard.
struct Gathered {
    ids: BTreeSet<u64>,
    at: Instant,
}

#[derive(Default)]
pub struct Memory {
    /// The UID and generation that the rest is of.
    edition: (String, i64),
    backlog: Backlog,
    gathered: Option<Gathered>,
    /// Of the calls that concern the Set as a whole.
    retry: Retry,
    /// Why the last of those failed.
    error: Option<SyncError>,
    status_retry: StatusRetry,
    /// The operator has a role from before Sets had a finalizer.
    is_finalizer_forbidden: bool,
}

pub struct Reconciler<'a> {
    pub cache: &'a Cache,
    pub lister: &'a Lister<'a>,
    pub writer: Writer<'a>,
    pub objects: &'a ObjectClient<'a>,
    pub status_writer: &'a StatusWriter<'a>,
    pub clock: Clock,
    pub rng: Rng,
    /// The label keys in `--selector`.
    pub shard_keys: Vec<&'a str>,
    pub states: StateMap<ObjectKey, Memory>,
}

/// A status, unless there is nothing to say yet, and when to go on.
type Progress = (Option<(SetStatus, Vec<NewCondition>)>, Option<Requeue>);

impl Reconciler<'_> {
    pub async fn reconcile(&self, key: &ObjectKey) -> Option<Requeue> {
        let mut memory = self.states.take(key).unwrap_or_default();
        let Some(mut set) = self.cache.sets.get(key).filter(|set| set.has_finalizer() || !set.is_deleting()) else {
            self.lister.stop(key);
            return None;
        };
        let edition = (set.uid().to_owned(), set.generation());
        if memory.edition != edition {
            *memory = Memory { edition, status_retry: memory.status_retry, ..Memory::default() };
        }
        let life = self.life(key, &set).await;
        let (status, next) = self.work_unless_waiting(key, &mut set, &life, &mut memory).await;
        let status_retry = match status {
            Some(status) => self.status_writer.report(key, &mut set, status, &mut memory.status_retry).await,
            None => None,
        };
        self.states.keep(key, memory);
        Requeue::earliest([next, status_retry])
    }

    async fn work_unless_waiting(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        life: &Life,
        memory: &mut Memory,
    ) -> Progress {
        let retry_at = match memory.retry.waiting(self.clock.now().instant) {
            Some(at) => at,
            None => match self.work(key, set, life, memory).await {
                Ok(progress) => {
                    (memory.retry, memory.error) = (Retry::default(), None);
                    return progress;
                }
                Err(failure) => {
                    let at = failure.put_off(&mut memory.retry, self.clock.now().instant, self.rng.jitter());
                    memory.error = failure.into_sync_error();
                    at
                }
            },
        };
        let status = memory.error.as_ref().map(|error| (SetStatus::clone(&set.status), conditions::not_ready(error)));
        (status, Some(Requeue::change(retry_at)))
    }

    async fn life(&self, key: &ObjectKey, set: &Set) -> Life {
        let life = match &set.spec {
            _ if set.is_deleting() => Life::Deleting,
            Ok(spec) if spec.suspend => Life::Suspended,
            Ok(spec) => return Life::Active(self.lister.projects(key, set, spec).await),
            Err(error) => Life::Active(Projects::Unlistable(error.clone()).into()),
        };
        self.lister.stop(key);
        life
    }

    async fn work(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        life: &Life,
        memory: &mut Memory,
    ) -> Result<Progress, ApiServerError> {
        if !set.has_finalizer() && !memory.is_finalizer_forbidden {
            match self.set_finalizer(key, set, true).await {
                Err(failure) if failure.is_forbidden() => {
                    warn!(%failure, "cannot add the finalizer, so an edit just before a deletion may not reach the children");
                    memory.is_finalizer_forbidden = true;
                }
                added => added?,
            }
        }
        let (mut unwritten, mut next, mut fault) = (Unwritten::new(), None, None);
        if let Ok(spec) = &set.spec {
            let template = Template::new(key, set, spec, &self.shard_keys);
            let named = self.cache.named_as_children_of(key);
            let strays = self.strays(key, life, &named, spec.interval.get(), memory).await?;
            let family = Family { template: &template, life, named: &named };
            (unwritten, next) = self.writer.write_all(&family, &strays, &mut memory.backlog).await;
            if strays.keys().any(|id| unwritten.contains_key(id)) {
                memory.gathered = None;
            }
            fault = template.check().err();
        }
        let status = match life {
            Life::Active(projects) => {
                report::status(set, projects, &self.cache.children_of(key, set), &unwritten, fault.as_ref())
            }
            Life::Suspended => Some((SetStatus::clone(&set.status), conditions::suspended())),
            Life::Deleting if unwritten.is_empty() => self.set_finalizer(key, set, false).await.map(|()| None)?,
            Life::Deleting => unwritten
                .values()
                .flatten()
                .next()
                .map(|error| (SetStatus::clone(&set.status), conditions::not_ready(error))),
        };
        Ok((status, next))
    }

    /// The children that the watch does not show as they are, if there is a reason to look: a child has vanished from
    /// this shard, or the Set has just come to it, or none may be missed because the Set is about to go.
    async fn strays(
        &self,
        key: &ObjectKey,
        life: &Life,
        named: &Children,
        interval: Duration,
        memory: &mut Memory,
    ) -> Result<Children, ApiServerError> {
        let now = self.clock.now().instant;
        let trusted = match life {
            Life::Deleting => None,
            Life::Suspended => return Ok(Children::new()),
            Life::Active(_) if self.shard_keys.is_empty() => return Ok(Children::new()),
            Life::Active(projects) => memory.gathered.take().filter(|gathered| {
                let is_recent = now - gathered.at < projects.listing().map_or(GATHER_INTERVAL, |_| interval);
                is_recent && gathered.ids.iter().all(|id| named.contains_key(id))
            }),
        };
        let (strays, at) = match trusted {
            Some(gathered) => (Children::new(), gathered.at),
            None => (self.objects.unwatched_children(key).await?, now),
        };
        let staying = named.iter().chain(&strays).filter(|(_, child)| !child.is_deleting());
        memory.gathered = Some(Gathered { ids: staying.map(|(id, _)| *id).collect(), at });
        Ok(strays)
    }

    async fn set_finalizer(&self, key: &ObjectKey, set: &mut Arc<Set>, is_wanted: bool) -> Result<(), ApiServerError> {
        *set = self.objects.patch(key, set, json!({"metadata": {"finalizers": set.finalizers(is_wanted)}})).await?;
        Ok(())
    }
}
