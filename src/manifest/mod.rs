//! Manifests in files: read as kubectl and the API server would read them, and written so that they will.

mod input;
mod parse;
mod scalar;
mod schema;
mod write;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::SecretString;
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::parse::{Node, Repeat};
use self::schema::Complaint;
pub use self::schema::Validator;
pub use self::write::to_yaml;
use crate::api::{self, GitOpsKind, KeyRef, Kind, ValueRef};
use crate::engine::gitops::Excerpt;

/// How a value that SOPS has encrypted starts.
const ENCRYPTED: &str = "ENC[";

/// A place in the input.
#[derive(Clone, Debug)]
pub struct Origin {
    pub file: Arc<str>,
    /// 0 is the whole file.
    pub line: usize,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { f.write_str(&self.file) } else { write!(f, "{}:{}", self.file, self.line) }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{origin}: {message}")]
pub struct Fault {
    pub origin: Origin,
    pub message: String,
}

pub struct Resource<Spec> {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    /// The annotation of that name.
    pub imported_from: Option<String>,
    pub spec: Spec,
    pub origin: Origin,
}

/// What the input holds that concerns glhook.
#[derive(Default)]
pub struct Manifests {
    pub webhooks: Vec<Resource<api::WebhookSpec>>,
    pub sets: Vec<Resource<api::ProjectWebhookSetSpec>>,
    pub connections: Vec<Resource<api::ClusterGitLabConnectionSpec>>,
    /// Documents that were skipped, and may have been meant for glhook.
    pub doubts: Vec<Fault>,
    /// By namespace and name. Encrypted values are left out.
    secrets: BTreeMap<(String, String), BTreeMap<String, SecretString>>,
    /// By kind and namespace, each with its name.
    gitops: BTreeMap<(GitOpsKind, String), Vec<(String, Excerpt)>>,
}

impl Manifests {
    /// Reads files, directories and `-`. Fails with every fault that it finds.
    pub fn read(paths: &[PathBuf], default_namespace: &str) -> Result<Self, Vec<Fault>> {
        let mut reader = Reader {
            manifests: Self::default(),
            validator: Validator::default(),
            default_namespace,
            seen: BTreeMap::new(),
            set_of_child: BTreeMap::new(),
            faults: Vec::new(),
        };
        let mut allowance = parse::Allowance::default();
        input::for_each_file(paths, |file, text| {
            match text.map_err(|message| (0, message)).and_then(|text| parse::documents(&text, &mut allowance)) {
                Ok(documents) => documents.iter().for_each(|document| reader.take(&file, document)),
                Err((line, message)) => reader.faults.push(Fault { origin: Origin { file, line }, message }),
            }
        });
        // An export from a cluster has both a Set and its children, and the Set speaks for them.
        let Manifests { webhooks, sets, .. } = &mut reader.manifests;
        webhooks.retain(|child| {
            let owner = reader.set_of_child.get(&(child.namespace.clone(), child.name.clone()));
            child.kind != Kind::ProjectWebhook
                || !sets.iter().any(|set| set.namespace == child.namespace && Some(&set.name) == owner)
        });
        if reader.faults.is_empty() { Ok(reader.manifests) } else { Err(reader.faults) }
    }

    pub fn value(&self, namespace: &str, reference: ValueRef) -> Option<SecretString> {
        match reference {
            ValueRef::Secret(KeyRef { name, key }) => {
                self.secrets.get(&(namespace.into(), name.clone()))?.get(key).cloned()
            }
            ValueRef::Receiver(wanted) => {
                let named = self.gitops(GitOpsKind::Receiver, namespace).iter().filter(|(name, _)| name == wanted);
                named.rev().find_map(|(_, receiver)| receiver.receiver_path.clone())
            }
        }
    }

    pub fn gitops(&self, kind: GitOpsKind, namespace: &str) -> &[(String, Excerpt)] {
        self.gitops.get(&(kind, namespace.into())).map_or(&[], Vec::as_slice)
    }
}

struct Reader<'a> {
    manifests: Manifests,
    validator: Validator,
    default_namespace: &'a str,
    seen: BTreeMap<(String, String, String), Origin>,
    set_of_child: BTreeMap<(String, String), String>,
    faults: Vec<Fault>,
}

impl Reader<'_> {
    fn take(&mut self, file: &Arc<str>, node: &Node) {
        let (api_version, kind) = (node.text("apiVersion"), node.text("kind"));
        let origin = Origin { file: file.clone(), line: node.line };
        let group = api_version.split_once('/').map(|(group, _)| group);
        let is_our_group = strsim::levenshtein(group.unwrap_or(api_version), api::GROUP) <= 2;
        let is_our_kind = schema::kinds().iter().any(|ours| ours.eq_ignore_ascii_case(kind));
        // One at the top is two documents with nothing between them, of which the first is lost.
        let is_read = is_our_group || is_our_kind || kind == "Secret";
        if let Some(Repeat { key, line, is_below }) = node.repeat().filter(|repeat| is_read || !repeat.is_below) {
            let cure = if *is_below { "remove one" } else { "remove one, or put --- between the documents" };
            let message = format!("the key {key} is repeated; {cure}");
            return self.faults.push(Fault { origin: Origin { line: *line, ..origin }, message });
        }
        if let Some(items) = node.field("items").and_then(Node::items).filter(|_| kind.ends_with("List")) {
            return items.iter().for_each(|item| self.take(file, item));
        }
        if let Some(kind) = GitOpsKind::of(api_version, kind) {
            return self.take_gitops(kind, &node.to_json());
        }
        let complain = |field: &str, message: String| Err(vec![(field.to_owned(), message)]);
        let mut doubt = |message: String| {
            self.manifests.doubts.push(Fault { origin: origin.clone(), message });
            Ok(())
        };
        let result = match (api_version, kind, kind.parse()) {
            _ if node.is_null() => Ok(()),
            (_, "", _) => complain("kind", "is missing; every document must be a Kubernetes object".into()),
            ("", ..) => complain("apiVersion", "is missing".into()),
            ("v1", "Secret", _) => self.take_secret(&node.to_json(), &origin),
            (api::API_VERSION, _, Ok(kind)) => self.take_resource(kind, node.to_json(), &origin),
            (api::API_VERSION, ..) => complain("kind", schema::not_one_of(kind, &schema::kinds())),
            _ if is_our_group || is_our_kind && group.is_none_or(|group| group.contains("glhook")) => {
                complain("apiVersion", format!("must be {}, and is {api_version}", api::API_VERSION))
            }
            _ if is_our_kind => {
                doubt(format!("skipped a {kind} of {api_version}; glhook's is of {}", api::API_VERSION))
            }
            _ if kind.starts_with(ENCRYPTED) => doubt("skipped a document whose kind is encrypted; decrypt it".into()),
            (_, "List", _) if node.field("items").is_some_and(|items| !items.is_null()) => {
                complain("items", "must be a list".into())
            }
            _ => Ok(()),
        };
        for (field, message) in result.err().into_iter().flatten() {
            let origin = Origin { file: file.clone(), line: node.line_of(&field) };
            let message = if field.is_empty() { message } else { format!("{field}: {message}") };
            self.faults.push(Fault { origin, message });
        }
    }

    /// The namespace and name, which no other document of this kind may have.
    fn identify(&mut self, kind: &str, object: &Value, origin: &Origin) -> Result<(String, String), Vec<Complaint>> {
        let namespace = object["metadata"]["namespace"].as_str().filter(|namespace| !namespace.is_empty());
        let namespace = if kind.starts_with("Cluster") { "" } else { namespace.unwrap_or(self.default_namespace) };
        let name = object["metadata"]["name"].as_str().unwrap_or_default();
        match self.seen.insert((kind.into(), namespace.into(), name.into()), origin.clone()) {
            Some(first) => Err(vec![("metadata.name".into(), format!("{kind} {name} is already defined at {first}"))]),
            None => Ok((namespace.into(), name.into())),
        }
    }

    fn take_resource(&mut self, kind: Kind, object: Value, origin: &Origin) -> Result<(), Vec<Complaint>> {
        fn typed<Spec: DeserializeOwned>(resource: Resource<Value>) -> Result<Resource<Spec>, Vec<Complaint>> {
            let Resource { kind, namespace, name, imported_from, spec, origin } = resource;
            let spec = serde_json::from_value(spec).map_err(|error| vec![("spec".into(), error.to_string())])?;
            Ok(Resource { kind, namespace, name, imported_from, spec, origin })
        }
        let mut object = self.validator.admit(kind, object)?;
        let (namespace, name) = self.identify(kind.into(), &object, origin)?;
        if let Some(set) = object["metadata"]["labels"][api::SET_LABEL].as_str() {
            self.set_of_child.insert((namespace.clone(), name.clone()), set.into());
        }
        let imported_from = object["metadata"]["annotations"][api::IMPORTED_FROM].as_str().map(Into::into);
        let resource =
            Resource { kind, namespace, name, imported_from, spec: object["spec"].take(), origin: origin.clone() };
        match kind {
            Kind::ProjectWebhook | Kind::GroupWebhook => self.manifests.webhooks.push(typed(resource)?),
            Kind::ProjectWebhookSet => self.manifests.sets.push(typed(resource)?),
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => self.manifests.connections.push(typed(resource)?),
        }
        Ok(())
    }

    /// It is somebody else's to check, and can be there twice.
    fn take_gitops(&mut self, kind: GitOpsKind, object: &Value) {
        let metadata = &object["metadata"];
        let namespace = metadata["namespace"].as_str().filter(|namespace| !namespace.is_empty());
        let labels = metadata["labels"].as_object().into_iter().flatten();
        let labels = labels.filter_map(|(key, value)| Some((key.clone(), value.as_str()?.into())));
        let path = object["status"]["webhookPath"].as_str();
        let excerpt = Excerpt::new(labels.collect(), &object["spec"], path);
        let others =
            self.manifests.gitops.entry((kind, namespace.unwrap_or(self.default_namespace).into())).or_default();
        others.push((metadata["name"].as_str().unwrap_or_default().into(), excerpt));
    }

    /// No complaint quotes a value.
    fn take_secret(&mut self, secret: &Value, origin: &Origin) -> Result<(), Vec<Complaint>> {
        if !secret["metadata"]["name"].is_string() {
            return Ok(());
        }
        let mut values = BTreeMap::new();
        // In this order, since stringData wins.
        for section in ["data", "stringData"] {
            for (key, value) in secret[section].as_object().into_iter().flatten() {
                let complaint = |message: &str| vec![(format!("{section}.{key}"), message.to_owned())];
                let text = match value {
                    Value::Null => Some(String::new()),
                    Value::String(text) if text.starts_with(ENCRYPTED) => None,
                    Value::String(text) if section == "stringData" => Some(text.clone()),
                    Value::String(text) => {
                        let bytes = BASE64_STANDARD.decode(text.replace(['\r', '\n'], ""));
                        String::from_utf8(
                            bytes.map_err(|_| complaint("is not base64; plain text goes under stringData"))?,
                        )
                        .ok()
                    }
                    _ => return Err(complaint("must be a string; put it in quotes")),
                };
                match text {
                    Some(text) => values.insert(key.clone(), text.into()),
                    None => values.remove(key),
                };
            }
        }
        let name = self.identify("Secret", secret, origin)?;
        self.manifests.secrets.insert(name, values);
        Ok(())
    }
}
