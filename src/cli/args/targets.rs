//! Projects, groups and hooks, as people name them in arguments.

use std::fmt;

use anyhow::{Result, anyhow, bail};

use super::gitlab::GitLabArgs;
use crate::cli::output;
use crate::cli::redact::redactor_for;
use crate::cli::retry::with_retries;
use crate::engine::repository::Repository;
use crate::engine::{Ownership, SyncError};
use crate::gitlab::{Address, Client, Hook, HookScope, Hooks, Target};
use crate::text::quoted;

/// From a path, an ID, the address of any of its pages, or one to clone it from.
pub fn target_of(scope: HookScope, text: &str, gitlab: &Address) -> Result<Target> {
    let repository = Repository::parse(text);
    let path = match &repository {
        Some(repository) => repository.path_on(gitlab, &[]),
        None if text.contains("://") => None,
        None => Some(text.trim()),
    };
    let path = path.ok_or_else(|| anyhow!("{text} is not on {gitlab}; give the full path, or change --gitlab-url"))?;
    let path = path.split("/-/").next().unwrap_or(path).trim_matches('/');
    let path = path.strip_prefix("groups/").filter(|_| repository.is_some()).unwrap_or(path);
    Ok(Target::new(scope, path.strip_suffix(".git").unwrap_or(path)))
}

/// Names the mistake, if a project or group is missing because of one. `cure` says how to name the other sort.
pub async fn explain_missing(
    client: &Client,
    target: &Target,
    error: SyncError,
    cure: fn(HookScope) -> &'static str,
) -> SyncError {
    let Some(path) = target.path().filter(|_| error.reason.is_parent_missing()) else { return error };
    let other = match target.scope {
        _ if path.ends_with(".git") => return error.reason.because("a path has no .git; take that off"),
        HookScope::Project => client.find_group(path).await.ok().flatten().map(|_| HookScope::Group),
        HookScope::Group => client.find_project(path).await.ok().flatten().map(|_| HookScope::Project),
        HookScope::Instance => None,
    };
    other.map_or(error.clone(), |other| {
        error.reason.because(format!("it is a {other}, not a {}; {}", target.scope, cure(other)))
    })
}

async fn failure(client: &Client, target: &Target, error: SyncError) -> anyhow::Error {
    let flag = |scope| if scope == HookScope::Group { "add --group" } else { "leave --group out" };
    explain_missing(client, target, error, flag).await.context(target).into()
}

/// `PROJECT`, `--group GROUP` or `--system`.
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

/// A project or group that GitLab has shown, or the instance.
pub struct ResolvedTarget {
    /// By ID, since a proxy may not let a path through.
    pub target: Target,
    pub path: String,
}

impl fmt::Display for ResolvedTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Target::new(self.target.scope, &self.path).fmt(f)
    }
}

impl ScopeArgs {
    fn named(&self) -> (HookScope, &str) {
        self.group.as_deref().map_or((HookScope::Project, self.project.as_deref().unwrap_or_default()), |group| {
            (HookScope::Group, group)
        })
    }

    pub fn is_by_id(&self) -> bool {
        self.named().1.parse::<u64>().is_ok()
    }

    /// The project; or the group, and then its projects by path.
    pub async fn find(&self, client: &Client) -> Result<Vec<ResolvedTarget>> {
        if self.system {
            return Ok(vec![ResolvedTarget { target: Target::new(HookScope::Instance, 0), path: "system".into() }]);
        }
        let (scope, text) = self.named();
        let target = target_of(scope, text, client.address())?;
        match find_all(client, &target).await {
            Ok(found) => Ok(found),
            Err(error) => Err(failure(client, &target, error).await),
        }
    }
}

async fn find_all(client: &Client, target: &Target) -> Result<Vec<ResolvedTarget>, SyncError> {
    let found = |scope, id: u64, path| ResolvedTarget { target: Target::new(scope, id), path };
    if target.scope == HookScope::Project {
        let project = with_retries(async || client.project(target.reference()).await).await?;
        return Ok(vec![found(HookScope::Project, project.id, project.path)]);
    }
    let group = with_retries(async || client.group(target.reference()).await).await?;
    let mut projects = with_retries(async || client.projects_of(&group, true).await).await?;
    projects.sort_by(|one, other| one.path.cmp(&other.path));
    let projects = projects.into_iter().map(|project| found(HookScope::Project, project.id, project.path));
    Ok([found(HookScope::Group, group.id, group.path)].into_iter().chain(projects).collect())
}

/// `PROJECT HOOK`, or `--group GROUP HOOK`.
#[derive(clap::Args)]
pub struct HookArgs {
    /// Read the first argument as a group
    #[arg(long, short)]
    group: bool,

    /// Full path, ID or address of the project, or with --group of the group
    #[arg(value_name = "PROJECT")]
    parent: String,

    /// ID or name of the hook, or the name of its object
    hook: String,
}

impl HookArgs {
    pub async fn find(&self, gitlab: &GitLabArgs) -> Result<(Hooks, Hook)> {
        let (client, _) = gitlab.connect()?;
        let target =
            target_of(if self.group { HookScope::Group } else { HookScope::Project }, &self.parent, client.address())?;
        let mut hooks = client.hooks(target.clone());
        let all = match with_retries(async || hooks.list().await).await {
            Ok(all) => all,
            Err(error) => return Err(failure(&client, &target, error).await),
        };
        let list = |hooks: &[&Hook]| {
            let named = |hook: &&Hook| format!("{} {}", hook.id, quoted(&redactor_for(hook).hide(&hook.settings.name)));
            Vec::from_iter(hooks.iter().map(named)).join(", ")
        };
        match &self.matches_among(&all)[..] {
            [hook] => Ok((client.redacting(&redactor_for(hook)).hooks(hooks.target().clone()), (*hook).clone())),
            [] if all.is_empty() => bail!("{target} has no hooks"),
            [] => bail!("{target} has no hook {}; it has {}", quoted(&self.hook), list(&Vec::from_iter(&all))),
            several => {
                bail!("{} have that name; give an ID: {}", output::counted(several.len(), "hook"), list(several))
            }
        }
    }

    /// By ID, else by name, else by the name of their object, with or without its namespace.
    fn matches_among<'a>(&self, hooks: &'a [Hook]) -> Vec<&'a Hook> {
        let has_object = |hook: &Hook| {
            let is_named = |object: &str| object == self.hook || object.rsplit('/').next() == Some(&self.hook);
            Ownership::of(hook.description()).identity().is_some_and(|identity| is_named(&identity.object))
        };
        let ways: [&dyn Fn(&Hook) -> bool; _] =
            [&|hook| hook.id.to_string() == self.hook, &|hook| hook.settings.name == self.hook, &has_object];
        let mut found = ways.iter().map(|is_meant| Vec::from_iter(hooks.iter().filter(|hook| is_meant(hook))));
        found.find(|found| !found.is_empty()).unwrap_or_default()
    }
}
