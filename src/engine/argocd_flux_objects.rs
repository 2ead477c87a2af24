//! Extracts what glhook needs from the objects of Argo CD and Flux: the Git repositories that they deploy from, whose
//! projects a Set can select with `deployedBy`, and the webhook path of a Flux Receiver. The functions here do no I/O.

use std::collections::BTreeMap;

use kube::core::{Selector, SelectorExt};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

use super::repository_url::Repository;
use super::{Reason, SyncError};
use crate::api::{DeployedBy, GitOpsKind};
use crate::gitlab::Address;
use crate::sanitize_text::{clipped, sanitized};

/// A `GitOpsSummary` is the small part of an Argo CD Application, a Flux GitRepository or a Flux Receiver that glhook
/// keeps in memory.
#[derive(Clone, Debug)]
pub struct GitOpsSummary {
    labels: BTreeMap<String, String>,
    repositories: Box<[Repository]>,
    /// The receiver path is what follows `/hook/` in a Flux Receiver's webhook path. It is kept as a secret.
    pub receiver_path: Option<SecretString>,
}

impl GitOpsSummary {
    /// Summarises an object from its labels, its spec and a Receiver's `status.webhookPath`. A field that has an
    /// unexpected form counts as absent, and a source that is a Helm chart is skipped.
    pub fn new(labels: BTreeMap<String, String>, spec: &Value, webhook_path: Option<&str>) -> Self {
        let listed = spec["sources"].as_array().into_iter().flatten();
        let sources = [&spec["source"], &spec["sourceHydrator"]["drySource"]].into_iter().chain(listed);
        let in_git = sources.filter(|source| source["chart"].as_str().is_none_or(str::is_empty));
        let addresses = in_git.map(|source| &source["repoURL"]).chain([&spec["url"]]).filter_map(Value::as_str);
        let path = webhook_path.and_then(|path| path.strip_prefix("/hook/")).filter(|path| !path.is_empty());
        Self {
            labels,
            repositories: addresses.filter_map(Repository::parse).collect(),
            receiver_path: path.map(Into::into),
        }
    }
}

impl PartialEq for GitOpsSummary {
    fn eq(&self, other: &Self) -> bool {
        let path = self.receiver_path.as_ref().map(ExposeSecret::expose_secret);
        let other_path = other.receiver_path.as_ref().map(ExposeSecret::expose_secret);
        self.labels == other.labels && self.repositories == other.repositories && path == other_path
    }
}

/// `DeployedRepositories` holds the Git repositories that certain Argo CD or Flux objects deploy from. A Set selects
/// those objects in its `deployedBy` field, to put a hook on each repository's project.
#[derive(Hash)]
pub struct DeployedRepositories {
    kind: GitOpsKind,
    /// The aliases are other host names under which Argo CD or Flux may address the GitLab, from a Set's
    /// `deployedBy.hosts`.
    aliases: Vec<String>,
    /// Each repository maps to the name of the first Argo CD or Flux object that deploys from it, for use in messages.
    repositories: BTreeMap<Repository, String>,
}

/// A `RepositoryRef` is the path of a repository on one GitLab, in lower case, with an Argo CD or Flux object that
/// deploys from it.
#[derive(Clone, Copy)]
pub struct RepositoryRef<'a> {
    pub path: &'a str,
    kind: GitOpsKind,
    object: &'a str,
}

impl DeployedRepositories {
    /// Collects the Git repositories of those Argo CD or Flux `objects` whose labels match the Set's selector. Fails if
    /// the selector is invalid.
    pub fn select<'a>(
        deployed_by: &DeployedBy,
        objects: impl IntoIterator<Item = (&'a String, &'a GitOpsSummary)>,
    ) -> Result<Self, SyncError> {
        let selector = Selector::try_from(deployed_by.selector.clone().unwrap_or_default())
            .map_err(|error| Reason::InvalidSpec.because(format!("{error}; correct deployedBy.selector")))?;
        let mut repositories = BTreeMap::new();
        for (name, object) in objects.into_iter().filter(|(_, object)| selector.matches(&object.labels)) {
            for repository in &object.repositories {
                repositories.entry(repository.clone()).or_insert_with(|| name.clone());
            }
        }
        Ok(Self { kind: deployed_by.kind, aliases: deployed_by.hosts.clone(), repositories })
    }

    /// Returns the repositories that Argo CD or Flux deploys from and that are hosted on `gitlab`, keyed by their
    /// project paths.
    pub fn hosted_on(&self, gitlab: &Address) -> BTreeMap<&str, RepositoryRef<'_>> {
        let hosted = self.repositories.iter().filter_map(|(repository, object)| {
            let path = repository.path_on(gitlab, &self.aliases)?;
            Some((path, RepositoryRef { path, kind: self.kind, object }))
        });
        hosted.collect()
    }

    /// Tells whether Argo CD or Flux still deploys from the GitLab `earlier`, which a Set used before it moved to the
    /// GitLab `present`. A repository does not count if its URL is also known to be on `present`.
    pub fn any_left_on(&self, earlier: &Address, present: &Address) -> bool {
        self.repositories.keys().any(|repository| {
            repository.path_on(earlier, &[]).is_some() && repository.path_on(present, &self.aliases).is_none()
        })
    }
}

impl RepositoryRef<'_> {
    /// Tells whether the path has the form of a GitLab project's path. Any other path is not worth a request, and
    /// GitLab would take a lone number for a project ID.
    pub fn could_be_a_project(self) -> bool {
        self.path.contains('/') && self.path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte))
    }

    /// Returns the repository's path in a form that is safe and short enough for a status or a terminal.
    pub fn shown_path(self) -> String {
        clipped(&sanitized(self.path), 255)
    }

    /// Returns the error to report when GitLab shows the API token no project at the repository's path.
    pub fn not_found_error(self) -> SyncError {
        self.add_context(Reason::ProjectNotFound.because(
            "GitLab shows the token no such project; correct the address, give the token's user a role there, or \
             exclude the path",
        ))
    }

    /// Returns `error` with the name of the Argo CD or Flux object that refers to the repository put before its
    /// message.
    pub fn add_context(self, error: SyncError) -> SyncError {
        error.context(format!("named by {} {}", self.kind, self.object))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn the_selected_objects_name_each_project_once_and_no_chart() {
        let at = |path: &str| format!("https://git.test/{path}");
        let sources = json!([{"repoURL": at("a/chart"), "chart": "app"}, {"repoURL": at("a/values"), "ref": "v"}, 7]);
        let objects = [
            ("web", json!({"source": {"repoURL": at("a/one.git"), "chart": ""}})),
            ("web", json!({"sources": sources})),
            ("web", json!({"sourceHydrator": {"drySource": {"repoURL": at("a/dry")}}})),
            ("web", json!({"url": "ssh://git@git.test/A/One"})),
            ("web", json!({"source": [], "sources": {}, "url": 1})),
            ("db", json!({"url": at("a/unselected")})),
        ];
        let objects = objects.map(|(tier, spec)| {
            ("app".to_owned(), GitOpsSummary::new([("tier".into(), tier.into())].into(), &spec, None))
        });
        let deployed_by =
            from_value(json!({"kind": "Application", "selector": {"matchLabels": {"tier": "web"}}})).unwrap();
        let deployed =
            DeployedRepositories::select(&deployed_by, objects.iter().map(|(name, one)| (name, one))).unwrap();
        let paths = Vec::from_iter(deployed.hosted_on(&"https://git.test".parse().unwrap()).into_keys());
        assert_eq!(paths, ["a/dry", "a/one", "a/values"]);
    }
}
