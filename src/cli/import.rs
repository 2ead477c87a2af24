//! `glhook import`

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context, Result};
use futures::StreamExt;
use serde_json::{Value, json};

use super::connect::{GitLabArgs, persistent};
use super::output;
use crate::api::{API_VERSION, Kind};
use crate::engine::{self, Ownership, Problem, Reason};
use crate::gitlab::{Client, Hook, Map, Scope, Target};
use crate::manifest::{Validator, to_yaml};

const READERS: usize = 16;

/// Print manifests that adopt the hooks of a project or a whole group
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("source").required(true),
    after_help = "\
GitLab hides tokens, headers and URL variables, so the manifests refer to Secrets; stderr lists the values to supply.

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

pub async fn run(args: Args) -> Result<ExitCode> {
    let (client, _) = args.gitlab.connect()?;
    engine::require_supported(persistent(async || client.version().await).await?.as_ref())?;
    let places = places(&client, &args).await?;
    let mut found =
        futures::stream::iter(&places).map(async |place| (place, read(&client, place).await)).buffered(READERS);

    let mut import = Import { namespace: args.namespace, ..Import::default() };
    while let Some((place, hooks)) = found.next().await {
        match hooks {
            Ok(hooks) => hooks.iter().try_for_each(|hook| import.add(place, hook))?,
            // The free tier has no group hooks, and a Maintainer of the projects may not read them.
            Err(problem)
                if place.scope == Scope::Group
                    && matches!(problem.reason, Reason::Unsupported | Reason::Unauthorized) =>
            {
                output::warning(&format!("the hooks of {place} itself are left out: {problem}"));
            }
            Err(problem) => import.fail(&format!("{place}: {problem}")),
        }
    }
    output::note(&format!("Imported {}.", output::counted(import.count, "hook")));
    if !import.to_supply.is_empty() {
        output::note("Supply these values, which GitLab does not show, before applying:");
        import.to_supply.iter().for_each(|value| output::note(value));
    }
    Ok(ExitCode::from(u8::from(import.failed)))
}

/// Each by its current full path.
async fn places(client: &Client, args: &Args) -> Result<Vec<Target>> {
    let Some(group) = &args.group else {
        let named = args.project.as_deref().unwrap_or_default();
        let project =
            persistent(async || client.project(named).await).await.with_context(|| format!("project {named}"))?;
        return Ok(vec![Target::new(Scope::Project, project.path)]);
    };
    let group = persistent(async || client.group(group).await).await.with_context(|| format!("group {group}"))?;
    let mut projects = persistent(async || client.projects_of(&group, true).await).await?;
    projects.sort_by(|one, other| one.path.cmp(&other.path));
    let projects = projects.into_iter().map(|project| Target::new(Scope::Project, project.path));
    Ok([Target::new(Scope::Group, &group.path)].into_iter().chain(projects).collect())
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

    fn add(&mut self, place: &Target, hook: &Hook) -> Result<()> {
        let what = format!("hook {} of {place}", hook.id);
        if Ownership::of(hook.description()) != Ownership::Unmarked {
            output::note(&format!("Left out {what}: glhook manages it already."));
            return Ok(());
        }
        let kind = if place.scope == Scope::Group { Kind::GroupWebhook } else { Kind::ProjectWebhook };
        let name = self.unique_name(place, hook);
        let (spec, hidden) = spec(kind, place, hook, &name);
        let mut manifest =
            json!({"apiVersion": API_VERSION, "kind": kind.to_string(), "metadata": {"name": name}, "spec": spec});
        if let Some(namespace) = &self.namespace {
            manifest["metadata"]["namespace"] = namespace.as_str().into();
        }
        if let Err(complaints) = self.validator.admit(kind, manifest.clone()) {
            complaints.iter().for_each(|(field, message)| self.fail(&format!("left out {what}: {field}: {message}")));
            return Ok(());
        }
        if hook.token_present.is_none() {
            output::warning(&format!(
                "{name}: this GitLab cannot say whether {what} has a token. If it has, add spec.token: \
                 adopting it without would clear the token and break the receiver"
            ));
        }
        if url::Url::parse(&hook.url).is_ok_and(|url| url.password().is_some()) {
            output::warning(&format!(
                "{name}: the url holds a password; move it to a URL variable before committing the manifest"
            ));
        }
        self.to_supply.extend(
            hidden.into_iter().map(|(key, meaning)| format!("  Secret {name}, key {key}: the {meaning} of {what}")),
        );
        self.count += 1;
        output::print(&format!("---\n{}", to_yaml(&manifest)?))
    }

    fn unique_name(&mut self, place: &Target, hook: &Hook) -> String {
        let words = format!("{} {}", place.reference(), hook.name).to_ascii_lowercase();
        let words: Vec<_> =
            words.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let stem = words.join("-");
        let stem = Some(stem[..stem.len().min(200)].trim_end_matches('-')).filter(|stem| !stem.is_empty());
        let mut name = stem.unwrap_or("hook").to_owned();
        while !self.names.insert(name.clone()) {
            name = format!("{name}-{}", hook.id);
        }
        name
    }
}

/// The spec, without defaults; and each key of `secret` that it refers to, with its meaning.
fn spec(kind: Kind, place: &Target, hook: &Hook, secret: &str) -> (Value, Vec<(String, String)>) {
    let events: Vec<_> = kind.events().into_iter().filter(|event| hook.event(event.name()) == Some(true)).collect();
    // The name is always given, since its default would rename the hook.
    let mut spec = json!({
        place.scope.to_string(): place.reference(),
        "url": hook.url,
        "name": hook.name,
        "events": events,
        "onConflict": "Adopt",
    });
    for (field, text) in
        [("description", hook.description()), ("customWebhookTemplate", &*hook.custom_webhook_template)]
    {
        if !text.is_empty() {
            spec[field] = text.into();
        }
    }
    if !hook.enable_ssl_verification {
        spec["enableSslVerification"] = false.into();
    }
    if let Some(strategy) = hook.branch_filter_strategy.as_deref().filter(|strategy| *strategy != "wildcard") {
        spec["branchFilter"]["strategy"] = strategy.into();
    }
    if !hook.push_events_branch_filter.is_empty() {
        spec["branchFilter"]["pattern"] = hook.push_events_branch_filter.as_str().into();
    }

    let mut hidden = Vec::new();
    let mut refer = |key: String, meaning: String| {
        let source = json!({"secretKeyRef": {"name": secret, "key": key}});
        hidden.push((key, meaning));
        source
    };
    if hook.token_present == Some(true) {
        spec["token"] = refer("token".into(), "token".into());
    }
    if hook.signing_token_present == Some(true) {
        spec["signingToken"] = refer("signing-token".into(), "signing token".into());
    }
    for (map, field, noun) in
        [(Map::CustomHeaders, "customHeaders", "header"), (Map::UrlVariables, "urlVariables", "variable")]
    {
        if let Some(keys) = hook.keys(map).filter(|keys| !keys.is_empty()) {
            let pair = |key| json!({"name": key, "valueFrom": refer(format!("{noun}-{key}"), format!("{noun} {key}"))});
            spec[field] = keys.iter().map(pair).collect();
        }
    }
    (spec, hidden)
}
