//! Looks up in GitLab the project, group or hook that a command's arguments name.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, anyhow, bail};

use super::gitlab::GitLabArgs;
use crate::cli::output;
use crate::cli::redact::redactor_for;
use crate::cli::retry::with_retries;
use crate::engine::repository_url::Repository;
use crate::engine::{Ownership, SyncError, is_retired};
use crate::gitlab::{Address, Client, Hook, HookScope, Hooks, ListForm, PageSize, ProjectList, ProjectPager, Target};
use crate::sanitize_text::quoted;

/// Parses an argument that names a project or group. It may be a full path, a numeric ID, the URL of any of its pages
/// on `gitlab`, or a URL to clone it from.
pub fn target_of(scope: HookScope, text: &str, gitlab: &Address) -> Result<Target> {
    let repository = Repository::parse(text);
    let path = match &repository {
        Some(repository) => repository.path_on(gitlab, &[]),
        None if text.contains("://") => None,
        None => Some(text.trim()),
    };
    let path = path.ok_or_else(|| anyhow!("{text} is not on {gitlab}; give the full path, or change --gitlab-url"))?;
    // In the URL of a page, `/-/` separates the path of the project or group from the name of the page.
    let mut path = path.split("/-/").next().unwrap_or(path).trim_matches('/');
    if repository.is_some() {
        // The URLs of a group's pages have `groups/` before the group's path.
        path = path.strip_prefix("groups/").unwrap_or(path);
    }
    Ok(Target::new(scope, path.strip_suffix(".git").unwrap_or(path)))
}

/// Improves an error that says a project or group was not found, if the user made a common mistake: the path ends in
/// `.git`, or it names a group where a project is expected, or the reverse. Any other error is returned unchanged.
///
/// `advice` is given what the path really names, a project or a group, and returns what the user should do.
pub async fn explain_missing(
    client: &Client,
    target: &Target,
    error: SyncError,
    advice: fn(HookScope) -> &'static str,
) -> SyncError {
    if !error.reason.is_parent_missing() {
        return error;
    }
    let Some(path) = target.path() else { return error };
    if path.ends_with(".git") {
        return error.reason.because("a path has no .git; take that off");
    }
    let actual = match target.scope {
        HookScope::Project if matches!(client.find_group(path).await, Ok(Some(_))) => HookScope::Group,
        HookScope::Group if matches!(client.find_project(path).await, Ok(Some(_))) => HookScope::Project,
        _ => return error,
    };
    error.reason.because(format!("it is a {actual}, not a {}; {}", target.scope, advice(actual)))
}

/// Turns a failed lookup of a project or group into the command's error, with advice to add or drop `--group` if the
/// user took one for the other.
async fn lookup_error(client: &Client, target: &Target, error: SyncError) -> anyhow::Error {
    let advice = |scope| if scope == HookScope::Group { "add --group" } else { "leave --group out" };
    explain_missing(client, target, error, advice).await.context(target).into()
}

/// `ScopeArgs` says whose hooks `list` and `import` read. It is one of `PROJECT`, `--group GROUP` and `--system`.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct ScopeArgs {
    /// Full path, ID or address of a project
    project: Option<String>,

    /// Full path, ID or address of a group: its own hooks, and those of every project below it
    #[arg(long, short)]
    group: Option<String>,

    /// The system hooks of the instance; it takes an administrator's token
    #[arg(long)]
    system: bool,
}

/// A `ResolvedTarget` is a project or group whose ID and path have been read from GitLab, or the whole instance.
pub struct ResolvedTarget {
    /// The project or group is addressed by its numeric ID, because some proxies break a request that has an encoded
    /// path in its URL.
    pub target: Target,
    pub path: String,
}

impl fmt::Display for ResolvedTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Target::new(self.target.scope, &self.path).fmt(f)
    }
}

impl ScopeArgs {
    /// Returns whether a project or a group was named, and the argument that names it.
    fn named(&self) -> (HookScope, &str) {
        match &self.group {
            Some(group) => (HookScope::Group, group),
            None => (HookScope::Project, self.project.as_deref().unwrap_or_default()),
        }
    }

    /// Returns true if the user named the project or group by its numeric ID.
    pub fn is_by_id(&self) -> bool {
        let (_, text) = self.named();
        text.parse::<u64>().is_ok()
    }

    /// Returns the named project, or the instance, or the named group followed by every project below it in the order
    /// of their paths.
    pub async fn find(&self, client: &Client) -> Result<Vec<ResolvedTarget>> {
        if self.system {
            return Ok(vec![ResolvedTarget { target: Target::new(HookScope::Instance, 0), path: "system".into() }]);
        }
        let (scope, text) = self.named();
        let target = target_of(scope, text, client.address())?;
        match find_all(client, &target).await {
            Ok(found) => Ok(found),
            Err(error) => Err(lookup_error(client, &target, error).await),
        }
    }
}

async fn find_all(client: &Client, target: &Target) -> Result<Vec<ResolvedTarget>, SyncError> {
    let resolved = |scope, id: u64, path| ResolvedTarget { target: Target::new(scope, id), path };
    if target.scope == HookScope::Project {
        let project = with_retries(async || client.project(target.reference()).await).await?;
        return Ok(vec![resolved(HookScope::Project, project.id, project.path)]);
    }
    let group = with_retries(async || client.group(target.reference()).await).await?;
    let projects = projects_of(client, group.id).await?;
    let mut targets = vec![resolved(HookScope::Group, group.id, group.path)];
    targets.extend(projects.into_iter().map(|(path, id)| resolved(HookScope::Project, id, path)));
    Ok(targets)
}

/// Returns the ID of each project in a group and its subgroups, by the project's path.
async fn projects_of(client: &Client, group_id: u64) -> Result<BTreeMap<String, u64>, SyncError> {
    let mut pager = ProjectPager::new(ProjectList::OfGroup { id: group_id, subgroups: true }, ListForm::Simple);
    let mut size = PageSize::default();
    let mut projects = BTreeMap::new();
    while !pager.is_finished() {
        let read = async || client.project_page(&pager, size).await.inspect_err(|error| _ = size.shrink_after(error));
        let page = with_retries(read).await?;
        pager.pass(&page, size)?;
        projects.extend(page.projects.into_iter().map(|project| (project.path, project.id)));
    }
    Ok(projects)
}

/// `HookArgs` names one hook for `events`, `test` and `resend`, as `PROJECT HOOK` or `--group GROUP HOOK`.
#[derive(clap::Args)]
pub struct HookArgs {
    /// Read the first argument as a group
    #[arg(long, short)]
    group: bool,

    /// Full path, ID or address of the project, or with --group of the group
    #[arg(value_name = "PROJECT")]
    parent: String,

    /// ID or name of the hook, or the name of the object that manages it
    hook: String,
}

impl HookArgs {
    /// Finds the one hook that the arguments name. Returns it with a client for the hooks of its project or group,
    /// which hides this hook's secrets in what GitLab answers.
    pub async fn find(&self, gitlab: &GitLabArgs) -> Result<(Hooks, Hook)> {
        let (client, _) = gitlab.connect()?;
        let scope = if self.group { HookScope::Group } else { HookScope::Project };
        let target = target_of(scope, &self.parent, client.address())?;
        let mut hooks = client.hooks(target.clone());
        let all = match with_retries(async || hooks.list().await).await {
            Ok(all) => all,
            Err(error) => return Err(lookup_error(&client, &target, error).await),
        };
        match self.matches_among(&all)[..] {
            [hook] => {
                let redacting = client.redacting(&redactor_for(hook));
                Ok((redacting.hooks(hooks.target().clone()), hook.clone()))
            }
            [] if all.is_empty() => bail!("{target} has no hooks"),
            [] => bail!("{target} has no hook {}; it has {}", quoted(&self.hook), ids_and_names(&all)),
            ref several => {
                let count = output::counted(several.len(), "hook");
                bail!("{count} have that name; give an ID: {}", ids_and_names(several.iter().copied()))
            }
        }
    }

    /// Returns the hooks that the `HOOK` argument matches. It is tried first as an ID, then as a hook's name, and then
    /// as the name of the object that owns a hook, with or without the namespace. The first way that matches wins.
    fn matches_among<'a>(&self, hooks: &'a [Hook]) -> Vec<&'a Hook> {
        let has_id = |hook: &Hook| hook.id.to_string() == self.hook;
        let has_name = |hook: &Hook| hook.settings.name == self.hook;
        let has_object = |hook: &Hook| {
            let is_named = |object: &str| object == self.hook || object.rsplit('/').next() == Some(&self.hook);
            Ownership::of(hook.description()).identity().is_some_and(|identity| is_named(&identity.object))
        };
        let predicates: [&dyn Fn(&Hook) -> bool; _] = [&has_id, &has_name, &has_object];
        for is_match in predicates {
            let mut matches = Vec::from_iter(hooks.iter().filter(|hook| is_match(hook)));
            // A retired hook has the same name as the hook that replaced it, which is the one that a user means.
            if !matches.iter().all(|hook| is_retired(hook)) {
                matches.retain(|hook| !is_retired(hook));
            }
            if !matches.is_empty() {
                return matches;
            }
        }
        Vec::new()
    }
}

/// Lists hooks for an error message, as in `7 "ci", 9 "chat"`. Secrets in their names are hidden.
fn ids_and_names<'a>(hooks: impl IntoIterator<Item = &'a Hook>) -> String {
    let describe = |hook: &Hook| {
        let name = redactor_for(hook).hide_in_field(&hook.settings.name);
        format!("{} {}", hook.id, quoted(&name))
    };
    Vec::from_iter(hooks.into_iter().map(describe)).join(", ")
}
