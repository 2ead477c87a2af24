//! What `plan` and `apply` share: from manifests to a result for each hook.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use futures::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use jiff::Timestamp;

use super::connect::{GitLabArgs, persistent};
use super::item::{Converged, Item, Mode, Place};
use super::output::{self, Format};
use super::prune::{Departure, Pruner, SetNotes};
use super::report::Entry;
use super::sets::{Found, Search};
use crate::api::{Kind, ProjectWebhookSetSpec, Reference, ValueRef, WebhookSpec};
use crate::engine::{
    self, Action, Desired, FingerprintKey, Hidden, Identity, Origin, Outcome, OwnerId, Ownership, Plan, Problem, sets,
};
use crate::gitlab::{Address, Client, Hook, Project, Scope, Target};
use crate::manifest::{Manifests, Resource};

const FAULTS_SHOWN: usize = 50;

#[derive(clap::Args)]
pub struct BatchArgs {
    /// A manifest file, a directory of them, or - for stdin; repeatable
    #[arg(short, long = "filename", value_name = "PATH", required = true)]
    files: Vec<PathBuf>,

    /// The namespace of documents that name none
    #[arg(short, long, value_name = "NAME", default_value = "default", value_parser = namespace)]
    namespace: String,

    /// Whose marks to read and write; give an operator's to see what it owns
    #[arg(long, env = "GLHOOK_OWNER_ID", value_name = "ID", default_value = "cli")]
    owner_id: OwnerId,

    /// Also delete this owner's hooks that are not in the input, on the projects and groups that it names
    #[arg(long)]
    prune: bool,

    /// How many hooks are worked on at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    ((1..=63).contains(&text.len()) && text.bytes().all(allowed))
        .then(|| text.into())
        .ok_or("must be 1 to 63 lower-case letters, digits or hyphens")
}

struct Batch<'a> {
    args: &'a BatchArgs,
    mode: Mode,
    client: Client,
    key: FingerprintKey,
    items: Vec<Item>,
    prunes: bool,
    sets: SetNotes,
}

/// Fails, having written nothing, if any document is at fault.
pub async fn run(args: &BatchArgs, mode: Mode) -> Result<Vec<Entry>> {
    let manifests = Manifests::read(&args.files, &args.namespace)
        .or_else(|faults| refuse(Vec::from_iter(faults.iter().map(ToString::to_string))))?;
    manifests.doubts.iter().for_each(|doubt| output::warning(&doubt.to_string()));
    let prunes = args.prune && manifests.doubts.is_empty();
    if args.prune && !prunes {
        output::warning("nothing is pruned, since what was skipped may stand for a hook");
    }
    if manifests.webhooks.is_empty() && manifests.sets.is_empty() {
        bail!("the input has no ProjectWebhook, GroupWebhook or ProjectWebhookSet");
    }
    let (client, key) = args.gitlab.connect()?;
    let mut batch = Batch { args, mode, client, key, items: Vec::new(), prunes, sets: SetNotes::default() };
    let mut entries = batch.load(&manifests).await?;
    engine::require_supported(persistent(async || batch.client.version().await).await?.as_ref())?;

    let progress = ProgressBar::new(batch.items.len() as u64);
    progress.set_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} hooks, {eta} left")?);
    let work = futures::stream::iter(batch.items.iter().enumerate())
        .map(async |(index, item)| (index, batch.converge(item).await));
    let results: BTreeMap<_, _> =
        work.buffer_unordered(args.concurrency.into()).inspect(|_| progress.inc(1)).collect().await;
    progress.finish_and_clear();

    let (results, reports): (Vec<_>, Vec<_>) = results.into_values().unzip();
    entries.extend(reports.into_iter().flatten());
    if prunes {
        let done = Vec::from_iter(batch.items.iter().zip(&results));
        let pruner = Pruner::new(&batch.client, &args.owner_id, mode, &done, &batch.sets);
        entries.extend(pruner.run(args.concurrency.into()).await);
    }
    Ok(entries)
}

fn refuse<T>(mut faults: Vec<String>) -> Result<T> {
    faults.dedup();
    faults.iter().take(FAULTS_SHOWN).for_each(|fault| output::error(fault));
    bail!("{} in the input; nothing was written", output::counted(faults.len(), "fault"))
}

impl Batch<'_> {
    /// Gives an entry for each Set that has no items to speak for it.
    async fn load(&mut self, manifests: &Manifests) -> Result<Vec<Entry>> {
        let (mut entries, mut faults) = (Vec::new(), Vec::new());
        for webhook in &manifests.webhooks {
            faults.extend(self.add(manifests, webhook, webhook.spec.parent.to_string()).err());
        }
        for set in &manifests.sets {
            let search = match self.check_set(manifests, set) {
                Ok(search) => search,
                Err(fault) => {
                    faults.push(fault);
                    continue;
                }
            };
            let found = match set.spec.suspend || !faults.is_empty() {
                true => Err(None),
                false => search.run(&self.client, self.args.concurrency.into(), self.prunes).await.map_err(Some),
            };
            if !found.as_ref().is_ok_and(|found| found.unresolved.is_empty()) {
                self.sets.unlisted.push(format!("{}/{}-", set.namespace, set.name));
            }
            let Found { matching, others, unresolved } = found.unwrap_or_else(|problem| {
                entries.push(Entry::of_unlisted_set(set, problem));
                Found::default()
            });
            for project in matching {
                let spec = sets::child_spec(&set.name, &set.spec, &project)
                    .map_err(|problem| format!("{}: {problem}", set.origin));
                let child = spec.map(|spec| child_of(set, sets::child_name(&set.name, project.id), spec));
                faults.extend(child.and_then(|child| self.add(manifests, &child, project.path)).err());
            }
            self.note_departures(set, others);
            entries.extend(unresolved.into_iter().map(|(path, problem)| Entry::of_unresolved(set, path, problem)));
        }
        let mut names = BTreeSet::new();
        let twice = self.items.iter().filter(|item| !names.insert((item.place.kind(), &item.desired.identity.object)));
        faults.extend(twice.map(|item| {
            format!("{} is both a document and the child of a Set; rename one", item.desired.identity.object)
        }));
        if faults.is_empty() { Ok(entries) } else { refuse(faults) }
    }

    /// The template stands in for the children, so that its faults show even if nothing matches.
    fn check_set<'a>(
        &self,
        manifests: &Manifests,
        set: &'a Resource<ProjectWebhookSetSpec>,
    ) -> Result<Search<'a>, String> {
        let (connection_ref, settings) = (set.spec.connection_ref.clone(), set.spec.template.spec.clone());
        let template = WebhookSpec { connection_ref, parent: Reference::Id(0), settings };
        self.check(manifests, &child_of(set, set.name.clone(), template))?;
        Search::new(set, manifests).map_err(|problem| format!("{}: {problem}", set.origin))
    }

    fn note_departures(&mut self, set: &Resource<ProjectWebhookSetSpec>, others: Vec<Project>) {
        let orders = set.spec.template.spec.orders();
        for Project { id, path, .. } in others.into_iter().filter(|_| !orders.suspend) {
            let child = Identity::new(&self.args.owner_id, &set.namespace, &sets::child_name(&set.name, id));
            let place =
                Place { target: Target::new(Scope::Project, id), shown_as: path, named_by: child.object.clone() };
            self.sets.departures.push(Departure { place, child, policy: orders.deletion_policy });
        }
    }

    fn add(&mut self, manifests: &Manifests, webhook: &Resource<WebhookSpec>, shown_as: String) -> Result<(), String> {
        self.check(manifests, webhook)?;
        let Resource { kind, namespace, name, imported_from, spec, origin } = webhook;
        let identity = Identity::new(&self.args.owner_id, namespace, name);
        let desired = Desired::new(*kind, identity, &spec.settings, &|reference| manifests.value(namespace, reference));
        let desired =
            desired.and_then(|desired| Ok(desired.imported_from(Origin::of(name, imported_from.as_deref(), spec)?)));
        let target = Target::new(if *kind == Kind::GroupWebhook { Scope::Group } else { Scope::Project }, &spec.parent);
        self.items.push(Item {
            place: Place { target, shown_as, named_by: format!("{namespace}/{name}") },
            desired: desired.map_err(|problem| format!("{origin}: {problem}"))?,
            suspended: spec.settings.suspend,
        });
        Ok(())
    }

    fn check(
        &self,
        manifests: &Manifests,
        Resource { namespace, spec, origin, .. }: &Resource<WebhookSpec>,
    ) -> Result<(), String> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let connection = reference.kinds().find_map(|kind| {
            let mut named =
                manifests.connections.iter().filter(|other| other.kind == kind && other.name == reference.name);
            named.find(|other| kind == Kind::ClusterGitLabConnection || other.namespace == *namespace)
        });
        let here = self.client.address();
        if let Some(other) =
            connection.filter(|other| other.spec.connection.url.parse::<Address>().as_ref() != Ok(here))
        {
            return Err(format!(
                "{origin}: its connection ({}) is for {}, and this run is for {here}; \
                 leave it out of the input, or change --gitlab-url",
                other.origin, other.spec.connection.url
            ));
        }
        let missing = spec.settings.references().find(|reference| manifests.value(namespace, *reference).is_none());
        match missing.filter(|_| self.mode == Mode::Write && !spec.settings.suspend) {
            Some(ValueRef::Receiver(name)) => Err(format!(
                "{origin}: Receiver {namespace}/{name} is not in the input with its status.webhookPath; add the output \
                 of `kubectl get receiver {name} -n {namespace} -o yaml` with -f"
            )),
            Some(ValueRef::Secret(key)) => Err(format!(
                "{origin}: key {} of Secret {namespace}/{} is not in the input, or is encrypted; add it with -f",
                key.key, key.name
            )),
            None => Ok(()),
        }
    }

    async fn converge(&self, item: &Item) -> (Converged, Vec<Entry>) {
        let desired = &item.desired;
        let mut hooks = self.client.clone().hiding(&desired.redactor).hooks(item.place.target.clone());
        if item.suspended {
            return (Converged { hooks: None, target: item.place.target.clone() }, vec![Entry::of_suspended(item)]);
        }
        let is_claimed =
            |hook: &Hook| self.items.iter().any(|other| other.desired.could_adopt(hook) && !std::ptr::eq(other, item));
        let context = engine::Context {
            key: &self.key,
            now: Timestamp::now().as_second(),
            hidden: if self.mode == Mode::Write { Hidden::ResendAfter(Duration::MAX) } else { Hidden::CompareOnly },
            known_id: None,
            is_claimed: &is_claimed,
        };
        // Each try lists first, so one that follows a lost reply finds the hook.
        let mut first_plan = None;
        let result = persistent(async || {
            let prepared = engine::prepare(&mut hooks, desired, &context, engine::Look::Both).await?;
            let (plan, observed) = (prepared.plan.clone(), prepared.observed.clone());
            if self.mode == Mode::Preview {
                return Ok::<_, Problem>((plan.action.hook_id(), plan, observed));
            }
            let first_plan = first_plan.get_or_insert(plan);
            let Outcome { hook, plan } =
                prepared.execute(&mut hooks, desired, &context, &mut engine::NoJournal).await?;
            // A later try that finds the work done reports the work.
            let plan = if plan.writes() { plan } else { Plan { unsupported: plan.unsupported, ..first_plan.clone() } };
            Ok((Some(hook.id), plan, observed))
        });
        let (entries, accounted) = match result.await {
            Ok((hook_id, plan, observed)) => {
                if plan.action == Action::Create && !self.prunes {
                    self.warn_of_namesakes(item, &observed);
                }
                if item.place.kind() == Kind::GroupWebhook
                    && self.client.fires_group_hooks(&item.place.target).await == Some(false)
                {
                    output::warning(&format!("{}: {}", desired.identity.object, engine::UNLICENSED));
                }
                let accounted =
                    hook_id.into_iter().chain(plan.action.hook_id()).chain(plan.surplus.iter().map(|(id, _)| *id));
                (Entry::of_plan(item, hook_id, &plan, &observed), Some(accounted.collect()))
            }
            Err(problem) => (vec![Entry::of_failure(item, problem)], None),
        };
        (Converged { hooks: accounted, target: hooks.target().clone() }, entries)
    }

    /// What a renamed object, or another `--namespace`, looks like.
    fn warn_of_namesakes(&self, item: &Item, observed: &[Hook]) {
        for hook in observed.iter().filter(|hook| engine::has_destination(&item.desired, hook)) {
            let ownership = Ownership::of(hook.description());
            let other = ownership.identity().filter(|other| other.owner == self.args.owner_id);
            if let Some(other) = other.filter(|other| self.items.iter().all(|item| item.desired.identity != **other)) {
                output::warning(&format!(
                    "{}: hook {} of {} has the same URL and is not in the input, so each event would arrive twice. If that \
                     is this object under another name or namespace, use that one, or --prune",
                    item.desired.identity.object, hook.id, other.object
                ));
            }
        }
    }
}

fn child_of<T>(set: &Resource<T>, name: String, spec: WebhookSpec) -> Resource<WebhookSpec> {
    Resource {
        kind: Kind::ProjectWebhook,
        namespace: set.namespace.clone(),
        name,
        imported_from: None,
        spec,
        origin: set.origin.clone(),
    }
}
