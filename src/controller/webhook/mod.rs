//! The reconciler of ProjectWebhooks and GroupWebhooks.

mod converge;
mod memory;
mod placements;
mod removal;
mod status;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

pub use self::memory::Memory;
use super::cluster::Failure;
use super::conditions;
use super::context::Context;
use super::delivery;
use super::grants::Permit;
use super::object::{Key, Webhook};
use super::pace::{Next, Pace, digest};
use super::queue::Task;
use super::references::{self, Holder};
use super::session::{self, Session};
use crate::api::{Kind, Placement, RECONCILE_REQUESTED_AT, WebhookSpec};
use crate::engine::{Desired, Identity, Problem, secret_refs};
use crate::gitlab::{Scope, Target};

/// The interval of an object whose spec cannot be read.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(600);

/// One pass over one object.
struct Pass<'a> {
    context: &'a Context,
    key: &'a Key,
    /// Follows this pass's own writes to its metadata.
    object: Arc<Webhook>,
    memory: &'a mut Memory,
}

/// All that a pass needs from Kubernetes.
struct Inputs<'a> {
    spec: &'a WebhookSpec,
    session: Arc<Session>,
    permit: Permit,
    desired: Desired,
    fingerprint: String,
}

enum Setback {
    Problem(Problem),
    /// The object changed under the pass. There is nothing to report; the next pass starts from the new one.
    Outdated,
}

impl From<Problem> for Setback {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        if failure.is_outdated() { Self::Outdated } else { Self::Problem(failure.into()) }
    }
}

pub async fn reconcile(context: &Context, key: &Key) -> Option<Next> {
    let remembered = context.webhook_memories.lock().remove(key);
    let object = context.webhooks.get(key);
    let remembered = remembered.filter(|memory| object.as_ref().is_some_and(|object| object.uid() == memory.uid));
    if remembered.is_none() {
        delivery::dismiss(context, key);
    }
    let object = object?;
    let mut memory =
        remembered.unwrap_or_else(|| Box::new(Memory::recover(&object, context.options().settling_time())));

    let mut pass = Pass { context, key, object, memory: &mut memory };
    let next = if pass.object.is_deleting() { pass.finalize().await } else { pass.sync().await };
    context.webhook_memories.lock().insert(key.clone(), memory);
    next
}

impl Pass<'_> {
    async fn sync(&mut self) -> Option<Next> {
        let object = self.object.clone();
        let spec = object.spec.as_ref();
        if spec.is_ok_and(|spec| spec.settings.suspend) {
            self.memory.pace = Pace::default();
            delivery::pause(self.context, self.key);
            return (!self.write_status(conditions::suspended()).await).then(Next::soon);
        }
        let inputs = match spec {
            Ok(spec) => self.gather(spec).await,
            Err(problem) => Err(problem.clone()),
        };
        let summary = self.summarise(&inputs);
        if let Some(priority) = self.memory.pace.begin(summary) {
            let started = Instant::now();
            let result = match inputs {
                Ok(inputs) => Box::pin(self.converge(&inputs, priority)).await,
                Err(problem) => Err(problem.into()),
            };
            self.settle(started, result)?;
        }
        self.report().await
    }

    /// A digest of what calls for a call to GitLab when it changes. The pace is adjusted for what does not fit in one.
    fn summarise(&mut self, inputs: &Result<Inputs, Problem>) -> u64 {
        let known = inputs.as_ref().map_err(|problem| &problem.message).map(|inputs| {
            (&inputs.fingerprint, &inputs.session.connection, inputs.session.client.address(), &inputs.permit)
        });
        let summary = digest((self.object.generation(), self.request(), known));
        let just_recovered = std::mem::take(&mut self.memory.just_recovered);
        let Ok(inputs) = inputs else { return summary };

        let revised = self.memory.last_revision.replace(inputs.session.revision) != Some(inputs.session.revision);
        // A new CA bundle or rate may cure a problem, and is no reason to check a sound hook.
        // A sound one needs a pass if somebody took its finalizer or annotation away.
        let is_due = if self.memory.problem.is_some() { revised } else { !self.is_recorded(&self.placement(inputs)) };
        if just_recovered && self.is_settled(inputs) {
            self.memory.pace = Pace::resumed(summary, self.object.uid(), self.interval());
        } else if is_due {
            self.memory.pace = Pace::default();
        }
        summary
    }

    async fn gather<'a>(&mut self, spec: &'a WebhookSpec) -> Result<Inputs<'a>, Problem> {
        let (context, key) = (self.context, self.key);
        let session = session::resolve(context, key, &spec.connection_ref.clone().unwrap_or_default()).await?;
        if self.memory.credentials.is_empty() {
            self.memory.remember(&session);
        }
        let permit = session.permit(context, key, spec.settings.prune_unmanaged)?;
        let mut secrets = Vec::new();
        for reference in secret_refs(&spec.settings).collect::<Vec<_>>() {
            secrets.push((reference, references::read(context, key, Holder::Secret, &key.namespace, reference).await?));
        }
        let lookup =
            |wanted: &_| secrets.iter().find(|(reference, _)| *reference == wanted).map(|(_, value)| value.clone());
        let desired = Desired::new(key.kind, self.identity(), &spec.settings, &lookup)?;
        let fingerprint = desired.fingerprint(&session.fingerprint_key);
        Ok(Inputs { spec, session, permit, desired, fingerprint })
    }

    /// Whether the status, written by an earlier process, shows these very inputs as applied.
    fn is_settled(&self, inputs: &Inputs) -> bool {
        let (status, here) = (&self.object.status, self.placement(inputs));
        self.object.is_ready()
            && status.fingerprint.as_ref() == Some(&inputs.fingerprint)
            && status.placement.as_ref() == Some(&here)
            && (!inputs.permit.is_limited()
                || here.granted_path.as_ref().is_some_and(|path| inputs.permit.allows(path)))
            && self.is_recorded(&here)
            && self.placements().len() == 1
            && self.memory.doubt.is_none()
            && !self.is_requested()
    }

    /// Takes in the result of a call to GitLab, and sets when the next is due.
    fn settle(&mut self, started: Instant, result: Result<(), Setback>) -> Option<()> {
        let problem = match result {
            Ok(()) => None,
            Err(Setback::Problem(problem)) => Some(problem),
            Err(Setback::Outdated) => {
                self.memory.pace = Pace::default();
                self.context.trigger_after(Task::Reconcile(self.key.clone()), Duration::from_millis(200));
                return None;
            }
        };
        self.context.metrics.count_reconcile(self.key.kind, started, problem.as_ref());
        if let Some(problem) = &problem {
            tracing::debug!(reason = %problem.reason, "{problem}");
            delivery::pause(self.context, self.key);
        }
        let (interval, grace) = (self.interval(), self.context.options().deletion_grace.get());
        let memory = &mut *self.memory;
        memory.pace.finish(problem.as_ref(), &memory.uid, interval);
        let deadlines =
            [memory.doubt.as_ref().map(|doubt| doubt.until), memory.stranded_since.map(|since| since + grace)];
        deadlines.into_iter().flatten().for_each(|deadline| memory.pace.not_after(deadline));
        memory.problem = problem;
        Some(())
    }

    fn interval(&self) -> Duration {
        self.object.spec.as_ref().map_or(FALLBACK_INTERVAL, |spec| spec.settings.interval.get())
    }

    fn identity(&self) -> Identity {
        Identity::new(&self.context.installation.owner, &self.key.namespace, &self.key.name)
    }

    fn request(&self) -> Option<&str> {
        self.object.annotation(RECONCILE_REQUESTED_AT)
    }

    fn is_requested(&self) -> bool {
        self.request().is_some_and(|request| self.memory.facts.last_handled_reconcile_at.as_deref() != Some(request))
    }

    fn target(&self, reference: impl ToString) -> Target {
        Target::new(if self.key.kind == Kind::GroupWebhook { Scope::Group } else { Scope::Project }, reference)
    }

    /// Where the spec wants the hook, with what is already known of that place.
    fn placement(&self, inputs: &Inputs) -> Placement {
        let connection = &inputs.session.connection;
        let mut here = Placement {
            connection: format!("{}/{}", connection.kind, connection.name),
            gitlab_url: inputs.session.client.address().to_string(),
            reference: inputs.spec.parent.to_string(),
            id: None,
            granted_path: None,
        };
        if let Some(known) = self.memory.facts.placement.as_ref().filter(|known| known.is_same_place(&here)) {
            (here.id, here.granted_path) = (known.id, known.granted_path.clone());
        }
        here
    }
}
