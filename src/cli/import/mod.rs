//! `glhook import`

mod spec;

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context, Result};
use futures::StreamExt;
use serde_json::json;

use self::spec::Spec;
use super::connect::{GitLabArgs, persistent};
use super::output;
use crate::api::{API_VERSION, IMPORTED_FROM, Kind, Reference};
use crate::engine::{self, HookName, Ownership, Problem, Reason, name_for};
use crate::gitlab::{Client, Hook, Scope, Target};
use crate::manifest::{Validator, to_yaml};

const READERS: usize = 16;

/// Print manifests that adopt the hooks of a project or a whole group
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("source").required(true),
    after_help = "\
For tokens, headers, URL variables and credentials in a URL, the manifests refer to Secrets; stderr lists the values to supply.

Examples:
  glhook import acme/shop > shop.yaml
  glhook import --group acme --namespace platform > acme.yaml"
)]
pub struct Args {
    /// Full path or ID of a project
    #[arg(group = "source")]
    project: Option<String>,

    /// Full path or ID of a group: its own hooks, and those of every project below it
    #[arg(long, short, group = "source")]
    group: Option<String>,

    /// The namespace to put in each manifest
    #[arg(long, short, value_name = "NAME")]
    namespace: Option<String>,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// A project or group.
struct Place {
    /// By ID, since a proxy may not let a path through.
    target: Target,
    path: String,
    /// For the manifests: an ID if that is what was given.
    reference: Reference,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.target.scope, self.path)
    }
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (client, _) = args.gitlab.connect()?;
    engine::require_supported(persistent(async || client.version().await).await?.as_ref())?;
    let places = places(&client, &args).await?;
    let found = futures::stream::iter(&places).map(async |place| (place, read(&client, &place.target).await));
    let found: Vec<_> = found.buffered(READERS).collect().await;

    // A manifest with a name that a mark holds would take that hook's place.
    let hooks = found.iter().flat_map(|(_, hooks)| hooks.iter().flatten());
    let mut import =
        Import { namespace: args.namespace, names: hooks.filter_map(name_in_mark).collect(), ..Import::default() };
    for (place, hooks) in found {
        match hooks {
            Ok(hooks) => hooks.iter().try_for_each(|hook| import.add(place, hook))?,
            // The free tier has no group hooks, and a Maintainer of the projects may not read them.
            Err(problem)
                if place.target.scope == Scope::Group
                    && matches!(problem.reason, Reason::Unsupported | Reason::Unauthorized) =>
            {
                output::warning(&format!("the hooks of {place} itself are left out: {problem}"));
            }
            Err(problem) => import.fail(&format!("{place}: {problem}")),
        }
    }
    output::note(&format!("Imported {}.", output::counted(import.count, "hook")));
    if !import.to_supply.is_empty() {
        output::note("Supply these values before applying:");
        import.to_supply.iter().for_each(|value| output::note(value));
    }
    Ok(ExitCode::from(u8::from(import.failed)))
}

fn name_in_mark(hook: &Hook) -> Option<String> {
    Some(Ownership::of(hook.description()).identity()?.object.rsplit('/').next()?.into())
}

async fn places(client: &Client, args: &Args) -> Result<Vec<Place>> {
    let named = args.group.as_ref().or(args.project.as_ref()).map_or("", String::as_str);
    let place = |scope, id, path: String| {
        let reference = if named.parse::<u64>().is_ok() { Reference::Id(id) } else { Reference::Text(path.clone()) };
        Place { target: Target::new(scope, id), path, reference }
    };
    if args.group.is_none() {
        let project =
            persistent(async || client.project(named).await).await.with_context(|| format!("project {named}"))?;
        return Ok(vec![place(Scope::Project, project.id, project.path)]);
    }
    let group = persistent(async || client.group(named).await).await.with_context(|| format!("group {named}"))?;
    let mut projects = persistent(async || client.projects_of(&group, true).await).await?;
    projects.sort_by(|one, other| one.path.cmp(&other.path));
    let projects = projects.into_iter().map(|project| place(Scope::Project, project.id, project.path));
    Ok([place(Scope::Group, group.id, group.path)].into_iter().chain(projects).collect())
}

async fn read(client: &Client, place: &Target) -> Result<Vec<Hook>, Problem> {
    let (mut hooks, mut whole) = (client.hooks(place.clone()), Vec::new());
    for hook in persistent(async || engine::list(&mut hooks).await).await? {
        if hook.shows_keys() {
            whole.push(hook);
        } else {
            whole.extend(persistent(async || hooks.get(hook.id).await).await?);
        }
    }
    Ok(whole)
}

#[derive(Default)]
struct Import {
    namespace: Option<String>,
    validator: Validator,
    names: BTreeSet<String>,
    to_supply: Vec<String>,
    count: usize,
    failed: bool,
}

impl Import {
    fn fail(&mut self, message: &str) {
        output::error(message);
        self.failed = true;
    }

    fn add(&mut self, place: &Place, hook: &Hook) -> Result<()> {
        let what = format!("hook {} of {place}", hook.id);
        if Ownership::of(hook.description()) != Ownership::Unmarked {
            output::note(&format!("Left out {what}: glhook manages it already."));
            return Ok(());
        }
        let kind = if place.target.scope == Scope::Group { Kind::GroupWebhook } else { Kind::ProjectWebhook };
        let name = self.unique_name(name_for(&place.path, &spec::without_credentials(&hook.name, hook)), hook);
        let Spec { mut fields, to_supply, masked } = Spec::of(kind, hook, &name);
        fields[place.target.scope.to_string()] = json!(place.reference);
        let mut metadata = json!({"name": name, "annotations": {IMPORTED_FROM: HookName::of(hook).to_string()}});
        if let Some(namespace) = &self.namespace {
            metadata["namespace"] = namespace.as_str().into();
        }
        let manifest =
            json!({"apiVersion": API_VERSION, "kind": kind.to_string(), "metadata": metadata, "spec": fields});
        if let Err(complaints) = self.validator.admit(kind, manifest.clone()) {
            complaints.iter().for_each(|(field, message)| self.fail(&format!("left out {what}: {field}: {message}")));
            return Ok(());
        }
        if masked.contains(&"customWebhookTemplate") {
            self.fail(&format!("left out {what}: its template repeats a credential that is in its URL"));
            return Ok(());
        }
        for field in masked {
            output::warning(&format!(
                "{name}: the {field} of {what} holds a credential, which is left out of the manifest"
            ));
        }
        if hook.token_present.is_none() {
            output::warning(&format!(
                "{name}: this GitLab cannot say whether {what} has a token. If it has, add spec.token: \
                 adopting it without would clear the token and break the receiver"
            ));
        }
        let lines =
            to_supply.into_iter().map(|(key, meaning)| format!("  Secret {name}, key {key}: the {meaning} of {what}"));
        self.to_supply.extend(lines);
        self.count += 1;
        output::print(&format!("---\n{}", to_yaml(&manifest)?))
    }

    fn unique_name(&mut self, mut name: String, hook: &Hook) -> String {
        while !self.names.insert(name.clone()) {
            name = format!("{name}-{}", hook.id);
        }
        name
    }
}
