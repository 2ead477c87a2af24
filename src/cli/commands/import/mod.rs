//! `glhook import` prints a manifest for each unmanaged hook in GitLab. Applying the manifests adopts the hooks as they
//! are. The command itself writes nothing to GitLab.

mod spec;

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::process::ExitCode;

use anyhow::Result;
use futures::StreamExt;
use serde_json::{Value, json};

use self::spec::{MissingValue, Spec};
use crate::api::{API_VERSION, IMPORTED_FROM, Kind};
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::targets::{ResolvedTarget, ScopeArgs};
use crate::cli::output;
use crate::cli::read_hooks::{Detail, read_hooks_of};
use crate::cli::retry::with_retries;
use crate::engine::{self, HookRef, Ownership, manifest_name, url_syntax};
use crate::gitlab::{Hook, HookScope};
use crate::manifest::{Validator, to_yaml};

/// A printed spec starts with these fields, which tell a reader what hook it is. The rest follow in alphabetical order.
const FIRST_FIELDS: [&str; 5] = ["project", "group", "url", "name", "events"];

/// Print manifests that adopt the hooks of a project, a whole group or the instance
#[derive(clap::Args)]
#[command(after_help = "\
For tokens, headers, URL variables, and credentials in a URL or a template, the manifests refer to Secrets;
stderr lists the values to supply.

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
    let version = with_retries(async || client.version().await).await?;
    engine::require_supported(version.as_ref())?;
    let mut targets = args.scope.find(&client).await?;
    targets.sort_by_cached_key(name_prefix);
    let mut import = Import { namespace: args.namespace, is_by_id: args.scope.is_by_id(), ..Import::default() };

    // A new manifest must not get the name of an object that already owns a hook, or applying it would replace that
    // object. Those names are found in the descriptions of the hooks as they are read. A name that an earlier import
    // chose starts with its project's `name_prefix`, so a project's manifests can clash only with names from the
    // projects whose prefix starts with its own. The sort above puts those right after it, so its manifests wait in
    // `held_back` only until they have been read.
    let mut reads = pin!(read_hooks_of(&client, &targets, Detail::Keys));
    let mut held_back = VecDeque::<(&ResolvedTarget, Vec<Hook>)>::new();
    while let Some((parent, hooks)) = reads.next().await {
        let can_print = |(earlier, _): &mut (&ResolvedTarget, _)| {
            earlier.target.scope == HookScope::Group || !name_prefix(parent).starts_with(&name_prefix(earlier))
        };
        while let Some((earlier, hooks)) = held_back.pop_front_if(can_print) {
            import.print_manifests(earlier, &hooks)?;
        }
        match hooks {
            Ok(hooks) => {
                for hook in &hooks {
                    import.reserve_name(parent, hook);
                }
                held_back.push_back((parent, hooks));
            }
            Err(error) => import.fail(&format!("{parent}: {error}")),
        }
    }
    if !output::is_closed() {
        for (parent, hooks) in &held_back {
            import.print_manifests(parent, hooks)?;
        }
        output::note(&format!("Imported {}.", output::counted(import.count, "hook")));
    }
    if !import.to_supply.is_empty() && !output::is_closed() {
        output::note("Supply these values before applying:");
        for line in &import.to_supply {
            output::note(line);
        }
    }
    Ok(if import.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Returns the start of the name of every manifest that is imported from a project or group. It is made of the path.
fn name_prefix(parent: &ResolvedTarget) -> String {
    manifest_name(&parent.path, "")
}

/// `NameUse` says why an object name is not available to a new manifest.
#[derive(PartialEq)]
enum NameUse {
    /// This import has printed a manifest of that name. The scope says whether it was for a hook of a project, a group
    /// or the instance.
    Manifest(HookScope),
    /// The ownership mark in an existing hook's description says that an object of that name owns the hook.
    Mark,
}

/// An `Import` is the state of one run of `glhook import`.
#[derive(Default)]
struct Import {
    namespace: Option<String>,
    /// The manifests name projects and groups by ID if the user's argument was an ID, and by path otherwise.
    is_by_id: bool,
    validator: Validator,
    taken_names: BTreeMap<String, NameUse>,
    /// Each line names a Secret key that the manifests refer to, whose value the user has to supply.
    to_supply: Vec<String>,
    count: usize,
    failed: bool,
}

impl Import {
    /// Prints an error and makes the command exit with 1, but lets the import go on.
    fn fail(&mut self, message: &str) {
        output::error(message);
        self.failed = true;
    }

    /// Keeps later manifests from using the name of the object that owns `hook`, if its description names one. If a
    /// manifest of that name and kind has already been printed, the user is told to rename it.
    fn reserve_name(&mut self, parent: &ResolvedTarget, hook: &Hook) {
        let ownership = Ownership::of(hook.description());
        let Some(name) = ownership.identity().and_then(|identity| identity.object.rsplit('/').next()) else { return };
        let earlier_use = self.taken_names.insert(name.into(), NameUse::Mark);
        if earlier_use == Some(NameUse::Manifest(parent.target.scope)) {
            self.fail(&format!(
                "rename the manifest {name} before applying: hook {} of {parent} belongs to an object of that name",
                hook.id
            ));
        }
    }

    fn print_manifests(&mut self, parent: &ResolvedTarget, hooks: &[Hook]) -> Result<()> {
        for hook in hooks {
            self.print_manifest(parent, hook)?;
        }
        Ok(())
    }

    /// Prints the manifest for one hook. A hook is left out, with a message, if glhook already manages it, if its
    /// manifest would be invalid, or if its branch filter holds a credential.
    fn print_manifest(&mut self, parent: &ResolvedTarget, hook: &Hook) -> Result<()> {
        let label = format!("hook {} of {parent}", hook.id);
        if Ownership::of(hook.description()) != Ownership::Unmarked {
            output::note(&format!("Left out {label}: glhook manages it already."));
            return Ok(());
        }
        let kind = engine::kind_for_target(&parent.target);
        let name = self.take_unique_name(parent, hook);
        let Spec { fields, to_supply, masked } = Spec::of(kind, hook, &name);
        let manifest = self.manifest(parent, hook, &name, fields);
        if let Err(errors) = self.validator.validate(kind, manifest.clone()) {
            for error in &errors {
                self.fail(&format!("left out {label}: {}: {}", error.field, error.message));
            }
            return Ok(());
        }
        if spec::has_credential_in_filter(hook) {
            self.fail(&format!("left out {label}: its branch filter holds a credential; change the filter in GitLab"));
            return Ok(());
        }
        for field in masked {
            output::warning(&format!(
                "{name}: the {field} of {label} holds a credential, which is left out of the manifest; applying \
                 that writes [redacted] in its place"
            ));
        }
        if let Some(error) = url_syntax::delivery_error(hook.url.trim(), |_| None) {
            output::warning(&format!(
                "{name}: the URL of {label} {}. The manifest cannot be applied until then",
                error.text
            ));
        }
        if hook.token_present.is_none() {
            output::warning(&format!(
                "{name}: this GitLab cannot say whether {label} has a token. If it has, add spec.token: \
                 adopting it without would clear the token and break the receiver"
            ));
        }
        for MissingValue { key, description } in to_supply {
            self.to_supply.push(format!("  Secret {name}, key {key}: the {description} of {label}"));
        }
        self.count += 1;
        output::print(&format!("---\n{}", to_yaml(&in_reading_order(&manifest)?)?))
    }

    /// Completes `spec` with the project or group, and wraps it in an object whose annotation says which hook to adopt.
    fn manifest(&self, parent: &ResolvedTarget, hook: &Hook, name: &str, mut spec: Value) -> Value {
        let kind = engine::kind_for_target(&parent.target);
        if kind != Kind::SystemWebhook {
            let reference = if self.is_by_id { json!(parent.target.id()) } else { json!(parent.path) };
            spec[parent.target.scope.to_string()] = reference;
        }
        let mut metadata = json!({"name": name, "annotations": {IMPORTED_FROM: HookRef::of(hook).to_string()}});
        if let Some(namespace) = &self.namespace {
            metadata["namespace"] = namespace.as_str().into();
        }
        json!({"apiVersion": API_VERSION, "kind": kind.to_string(), "metadata": metadata, "spec": spec})
    }

    /// Chooses a manifest's name from the path of the project or group and the hook's name, and records it as taken.
    /// The hook's ID is appended if the name is already in use.
    fn take_unique_name(&mut self, parent: &ResolvedTarget, hook: &Hook) -> String {
        let mut name = manifest_name(&parent.path, &spec::without_credentials(&hook.settings.name, hook));
        while self.taken_names.contains_key(&name) {
            name = format!("{name}-{}", hook.id);
        }
        self.taken_names.insert(name.clone(), NameUse::Manifest(parent.target.scope));
        name
    }
}

/// Converts a manifest to YAML, with the fields that a reader looks for first at the top of `metadata` and `spec`.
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
