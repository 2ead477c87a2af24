//! `glhook import`

mod spec;

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::process::ExitCode;

use anyhow::Result;
use futures::StreamExt;
use serde_json::{Value, json};

use self::spec::Spec;
use crate::api::{API_VERSION, IMPORTED_FROM, Kind};
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::targets::{ResolvedTarget, ScopeArgs};
use crate::cli::output;
use crate::cli::read_hooks::{Detail, read_hooks_of};
use crate::cli::retry::with_retries;
use crate::engine::{self, HookRef, Ownership, name_for};
use crate::gitlab::{Hook, HookScope};
use crate::manifest::{Validator, to_yaml};

/// The fields that say which hook a manifest is of. The rest follow by name.
const FIRST_FIELDS: [&str; 5] = ["project", "group", "url", "name", "events"];

/// Print manifests that adopt the hooks of a project, a whole group or the instance
#[derive(clap::Args)]
#[command(after_help = "\
For tokens, headers, URL variables and credentials in a URL, the manifests refer to Secrets; stderr lists the values to supply.

Examples:
  glhook import acme/shop > shop.yaml
  glhook import --group acme --namespace platform > acme.yaml
  glhook import --system > system.yaml")]
pub struct Args {
    #[command(flatten)]
    scope: ScopeArgs,

    /// The namespace to put in each manifest
    #[arg(long, short, value_name = "NAME")]
    namespace: Option<String>,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (client, _) = args.gitlab.connect()?;
    engine::require_supported(with_retries(async || client.version().await).await?.as_ref())?;
    let mut places = args.scope.find(&client).await?;
    places.sort_by_cached_key(stem);
    let mut import = Import { namespace: args.namespace, is_by_id: args.scope.is_by_id(), ..Import::default() };

    // A manifest with a name that a mark holds would take that hook's place. The names that an import gave start with
    // their project's stem, so a project waits only for those whose stems start with its own, which come next.
    let (mut found, mut waiting) =
        (pin!(read_hooks_of(&client, &places, Detail::Keys)), VecDeque::<(&ResolvedTarget, Vec<Hook>)>::new());
    while let Some((place, hooks)) = found.next().await {
        let is_done = |(earlier, _): &mut (&ResolvedTarget, _)| {
            earlier.target.scope == HookScope::Group || !stem(place).starts_with(&stem(earlier))
        };
        while let Some((earlier, hooks)) = waiting.pop_front_if(is_done) {
            import.add_all(earlier, &hooks)?;
        }
        match hooks {
            Ok(hooks) => {
                hooks.iter().for_each(|hook| import.reserve_name(place, hook));
                waiting.push_back((place, hooks));
            }
            Err(error) => import.fail(&format!("{place}: {error}")),
        }
    }
    if !output::is_closed() {
        waiting.iter().try_for_each(|(place, hooks)| import.add_all(place, hooks))?;
        output::note(&format!("Imported {}.", output::counted(import.count, "hook")));
    }
    if !import.to_supply.is_empty() && !output::is_closed() {
        output::note("Supply these values before applying:");
        import.to_supply.iter().for_each(|value| output::note(value));
    }
    Ok(ExitCode::from(u8::from(import.failed)))
}

fn stem(place: &ResolvedTarget) -> String {
    name_for(&place.path, "")
}

#[derive(Default)]
struct Import {
    namespace: Option<String>,
    /// The manifests have IDs if that is what was given.
    is_by_id: bool,
    validator: Validator,
    /// Those that are taken: by a manifest for such a place, or else by a mark.
    names: BTreeMap<String, Option<HookScope>>,
    to_supply: Vec<String>,
    count: usize,
    failed: bool,
}

impl Import {
    fn fail(&mut self, message: &str) {
        output::error(message);
        self.failed = true;
    }

    fn reserve_name(&mut self, place: &ResolvedTarget, hook: &Hook) {
        let ownership = Ownership::of(hook.description());
        let Some(name) = ownership.identity().and_then(|identity| identity.object.rsplit('/').next()) else { return };
        if self.names.insert(name.into(), None) == Some(Some(place.target.scope)) {
            self.fail(&format!(
                "rename the manifest {name} before applying: hook {} of {place} has an object of that name",
                hook.id
            ));
        }
    }

    fn add_all(&mut self, place: &ResolvedTarget, hooks: &[Hook]) -> Result<()> {
        hooks.iter().try_for_each(|hook| self.add(place, hook))
    }

    fn add(&mut self, place: &ResolvedTarget, hook: &Hook) -> Result<()> {
        let what = format!("hook {} of {place}", hook.id);
        if Ownership::of(hook.description()) != Ownership::Unmarked {
            output::note(&format!("Left out {what}: glhook manages it already."));
            return Ok(());
        }
        let kind = engine::kind_on(&place.target);
        let name =
            self.unique_name(name_for(&place.path, &spec::without_credentials(&hook.settings.name, hook)), place, hook);
        let Spec { mut fields, to_supply, masked } = Spec::of(kind, hook, &name);
        if kind != Kind::SystemWebhook {
            fields[place.target.scope.to_string()] =
                if self.is_by_id { json!(place.target.id()) } else { json!(place.path) };
        }
        let mut metadata = json!({"name": name, "annotations": {IMPORTED_FROM: HookRef::of(hook).to_string()}});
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
        output::print(&format!("---\n{}", to_yaml(&in_reading_order(&manifest)?)?))
    }

    fn unique_name(&mut self, mut name: String, place: &ResolvedTarget, hook: &Hook) -> String {
        while self.names.contains_key(&name) {
            name = format!("{name}-{}", hook.id);
        }
        self.names.insert(name.clone(), Some(place.target.scope));
        name
    }
}

fn in_reading_order(manifest: &Value) -> Result<serde_yaml::Value> {
    let mut manifest = serde_yaml::to_value(manifest)?;
    for (section, first) in [("metadata", &["name", "namespace"][..]), ("spec", &FIRST_FIELDS)] {
        if let Some(fields) = manifest[section].as_mapping_mut() {
            let mut sorted = Vec::from_iter(std::mem::take(fields));
            sorted.sort_by_key(|(name, _)| first.iter().position(|wanted| name == wanted).unwrap_or(first.len()));
            fields.extend(sorted);
        }
    }
    Ok(manifest)
}
