//! From files to [`Manifests`]: which documents are ours, and what is wrong with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::error::{Location, ManifestError};
use super::error_hints::{brief, not_one_of};
use super::files::{self, Contents};
use super::manifests::{Manifests, Resource};
use super::parse;
use super::secrets::ENCRYPTED;
use super::syntax_tree::{Allowance, Node, Repeat};
use super::validator::{SchemaError, Validator};
use crate::api::{self, GitOpsKind, Kind};
use crate::engine::gitops::GitOpsSummary;

/// Reading stops at so many.
pub const MAX_FAULTS: usize = 1000;

/// Reads files, directories and `-`. Fails with every fault that it finds.
pub fn read(paths: &[PathBuf], default_namespace: &str) -> Result<Manifests, Vec<ManifestError>> {
    let (mut reader, mut allowance) = (Reader { default_namespace, ..Reader::default() }, Allowance::default());
    for (file, contents) in files::files(paths) {
        let whole = Location { file, line: 0 };
        match contents {
            Contents::Text(text) => reader.take_file(&whole.file, &text, &mut allowance),
            Contents::Unreadable(why) => reader.errors.push(whole.error(why)),
            Contents::Dangling => reader.manifests.doubts.push(whole.error("skipped a link that leads nowhere")),
        }
        if allowance.is_spent() || reader.errors.len() >= MAX_FAULTS {
            break;
        }
    }
    reader.finish()
}

/// Kind, namespace and name.
type Identity = (String, String, String);

#[derive(Default)]
struct Reader<'a> {
    manifests: Manifests,
    validator: Validator,
    default_namespace: &'a str,
    seen: BTreeMap<Identity, Location>,
    set_of_child: BTreeMap<(String, String), String>,
    /// Documents that SOPS has been at. Each is read last, and only if there is no decrypted copy.
    encrypted: Vec<(Arc<str>, Node)>,
    errors: Vec<ManifestError>,
}

fn complaint(field: &str, message: impl Into<String>) -> Vec<SchemaError> {
    vec![(field.into(), message.into())]
}

impl Reader<'_> {
    fn take_file(&mut self, file: &Arc<str>, text: &str, allowance: &mut Allowance) {
        let (earlier_faults, at) =
            (self.errors.len(), |(line, message)| Location { file: file.clone(), line }.error(message));
        match parse::documents(text, allowance) {
            Ok(documents) => documents.into_iter().for_each(|document| self.take_or_defer(file, &document)),
            Err(error) => self.errors.push(at(error)),
        }
        if self.errors.len() > earlier_faults
            && let Some(likely_cause) = parse::paste_mark(text)
        {
            self.errors.insert(earlier_faults, at(likely_cause));
        }
    }

    fn take_or_defer(&mut self, file: &Arc<str>, document: &Node) {
        let mut values =
            ["data", "stringData"].into_iter().filter_map(|section| document.field(section)?.fields()).flatten();
        if document.field("sops").is_some() || values.any(|field| field.value.text("").starts_with(ENCRYPTED)) {
            self.encrypted.push((file.clone(), document.clone()));
        } else {
            self.take(file, document);
        }
    }

    fn finish(mut self) -> Result<Manifests, Vec<ManifestError>> {
        let mut encrypted = std::mem::take(&mut self.encrypted);
        encrypted.retain(|(_, document)| !self.seen.contains_key(&self.identity_of(document)));
        encrypted.iter().for_each(|(file, document)| self.take(file, document));

        // An export from a cluster has both a Set and its children, and the Set speaks for them.
        let Manifests { webhooks, sets, .. } = &mut self.manifests;
        let sets = BTreeSet::from_iter(sets.iter().map(|set| (&set.namespace, &set.name)));
        webhooks.retain(|child| {
            let owner = self.set_of_child.get(&(child.namespace.clone(), child.name.clone()));
            child.kind != Kind::ProjectWebhook || owner.is_none_or(|owner| !sets.contains(&(&child.namespace, owner)))
        });
        if self.errors.is_empty() { Ok(self.manifests) } else { Err(self.errors) }
    }

    fn take(&mut self, file: &Arc<str>, node: &Node) {
        if self.errors.len() >= MAX_FAULTS {
            return;
        }
        let (kind, location) = (node.text("kind"), Location { file: file.clone(), line: node.line });
        let is_read = is_near_our_group(node.text("apiVersion")) || is_our_kind(kind) || kind == "Secret";
        // One at the top is two documents with nothing between them, of which the first is lost.
        if let Some(Repeat { key, line, is_below }) = node.repeat().filter(|repeat| is_read || !repeat.is_below) {
            let cure = if *is_below { "remove one" } else { "remove one, or put --- between the documents" };
            return self.errors.push(
                Location { line: *line, ..location }.error(format!("the key {} is repeated; {cure}", brief(key))),
            );
        }
        if let Some(items) = node.field("items").and_then(Node::items).filter(|_| kind.ends_with("List")) {
            return items.iter().for_each(|item| self.take(file, item));
        }
        for (field, message) in self.take_object(node, &location).err().into_iter().flatten() {
            let location = Location { file: file.clone(), line: node.line_of(&field) };
            self.errors.push(location.error(if field.is_empty() { message } else { format!("{field}: {message}") }));
        }
    }

    fn take_object(&mut self, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        let (api_version, kind) = (node.text("apiVersion"), node.text("kind"));
        let group = api_version.split_once('/').map(|(group, _)| group);
        let mut doubt = |message: String| {
            if self.manifests.doubts.len() < MAX_FAULTS {
                self.manifests.doubts.push(location.error(message));
            }
            Ok(())
        };
        match (api_version, kind, kind.parse()) {
            _ if node.is_null() => Ok(()),
            _ if node.items().is_some() => Err(complaint(
                "",
                r#"a list of objects must be in a List: {"apiVersion": "v1", "kind": "List", "items": [...]}"#,
            )),
            (_, "", _) => Err(complaint("kind", "is missing; every document must be a Kubernetes object")),
            ("", ..) => Err(complaint("apiVersion", "is missing")),
            ("v1", "Secret", _) if node.text("metadata.name").is_empty() => Ok(()),
            ("v1", "Secret", _) => {
                let name = self.identify(node, location)?;
                self.manifests.secrets.take(name, node).map_err(|complaint| vec![complaint])
            }
            ("v1", "ConfigMap", _) => {
                self.take_config_map(node);
                Ok(())
            }
            (api::API_VERSION, _, Ok(kind)) => self.take_resource(kind, node, location),
            (api::API_VERSION, ..) => {
                Err(complaint("kind", not_one_of(kind, &Vec::from_iter(Kind::iter().map(Into::into)))))
            }
            _ if is_near_our_group(api_version)
                || is_our_kind(kind) && group.is_none_or(|group| group.contains("glhook")) =>
            {
                Err(complaint("apiVersion", format!("must be {}, and is {}", api::API_VERSION, brief(api_version))))
            }
            _ if is_our_kind(kind) => {
                doubt(format!("skipped a {kind} of {}; glhook's is of {}", brief(api_version), api::API_VERSION))
            }
            _ if kind.starts_with(ENCRYPTED) => doubt("skipped a document whose kind is encrypted; decrypt it".into()),
            _ if let Some(kind) = GitOpsKind::of(api_version, kind) => self.take_gitops(kind, node),
            (_, "List", _) if node.field("items").is_some_and(|items| !items.is_null()) => {
                Err(complaint("items", "must be a list"))
            }
            _ => Ok(()),
        }
    }

    fn identity_of(&self, node: &Node) -> Identity {
        let (kind, namespace) = (node.text("kind"), node.text("metadata.namespace"));
        let namespace = match namespace {
            _ if kind.starts_with("Cluster") => "",
            "" => self.default_namespace,
            named => named,
        };
        (kind.into(), namespace.into(), node.text("metadata.name").into())
    }

    /// The namespace and name, which no other document of this kind may have.
    fn identify(&mut self, node: &Node, location: &Location) -> Result<(String, String), Vec<SchemaError>> {
        let identity @ (kind, namespace, name) = &self.identity_of(node);
        match self.seen.insert(identity.clone(), location.clone()) {
            Some(first) => {
                Err(complaint("metadata.name", format!("{kind} {} is already defined at {first}", brief(name))))
            }
            None => Ok((namespace.clone(), name.clone())),
        }
    }

    fn take_resource(&mut self, kind: Kind, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        fn typed<Spec: DeserializeOwned>(resource: Resource<Value>) -> Result<Resource<Spec>, Vec<SchemaError>> {
            let Resource { kind, namespace, name, imported_from, spec, location } = resource;
            let spec = serde_json::from_value(spec).map_err(|error| complaint("spec", error.to_string()))?;
            Ok(Resource { kind, namespace, name, imported_from, spec, location })
        }
        let mut object = self.validator.admit(kind, node.to_json().map_err(|why| complaint("", why))?)?;
        let (namespace, name) = self.identify(node, location)?;
        if let Some(set) = object["metadata"]["labels"][api::SET_LABEL].as_str() {
            self.set_of_child.insert((namespace.clone(), name.clone()), set.into());
        }
        let imported_from = object["metadata"]["annotations"][api::IMPORTED_FROM].as_str().map(Into::into);
        let resource =
            Resource { kind, namespace, name, imported_from, spec: object["spec"].take(), location: location.clone() };
        match kind {
            Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook => {
                self.manifests.webhooks.push(typed(resource)?)
            }
            Kind::ProjectWebhookSet => self.manifests.sets.push(typed(resource)?),
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => self.manifests.connections.push(typed(resource)?),
        }
        Ok(())
    }

    /// Most are of no concern to glhook, so none is refused. What SOPS has encrypted counts as absent.
    fn take_config_map(&mut self, node: &Node) {
        let (_, namespace, name) = self.identity_of(node);
        let fields = node.field("data").and_then(Node::fields).into_iter().flatten();
        let texts =
            fields.filter_map(|field| Some((field.key.to_string(), field.value.as_scalar()?.as_str()?.to_owned())));
        let texts = BTreeMap::from_iter(texts);
        if !texts.values().any(|text| text.starts_with(ENCRYPTED)) {
            self.manifests.config_maps.insert((namespace, name), texts);
        }
    }

    /// It is somebody else's to check, and can be there twice.
    fn take_gitops(&mut self, kind: GitOpsKind, node: &Node) -> Result<(), Vec<SchemaError>> {
        let (_, namespace, name) = self.identity_of(node);
        let labels =
            node.field("metadata").and_then(|metadata| metadata.field("labels")?.fields()).into_iter().flatten();
        let labels = labels.map(|label| (label.key.to_string(), label.value.text("").into()));
        let spec = node.field("spec").map(Node::to_json).transpose().map_err(|why| complaint("spec", why))?;
        let summary =
            GitOpsSummary::new(labels.collect(), &spec.unwrap_or_default(), Some(node.text("status.webhookPath")));
        self.manifests.gitops.entry((kind, namespace)).or_default().push((name, summary));
        Ok(())
    }
}

fn is_near_our_group(api_version: &str) -> bool {
    let group = api_version.split('/').next().unwrap_or_default();
    group == api::GROUP || group.len() <= 2 * api::GROUP.len() && strsim::levenshtein(group, api::GROUP) <= 2
}

fn is_our_kind(kind: &str) -> bool {
    Kind::iter().any(|ours| <&str>::from(ours).eq_ignore_ascii_case(kind))
}
