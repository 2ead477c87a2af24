//! The Secrets and ConfigMaps that objects refer to, and who depends on what.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::api::{Api, ListParams};
use parking_lot::Mutex;
use secrecy::SecretString;
use strum::Display;
use tokio::sync::OnceCell;

use super::cluster::{Failure, within_deadline};
use super::context::Context;
use super::object::Key;
use crate::api::KeyRef;
use crate::engine::{Problem, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display)]
pub enum Holder {
    Secret,
    ConfigMap,
}

/// Something that a pass reads besides its own object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Data { holder: Holder, namespace: String, name: String },
    Connection(Key),
    NamespaceLabels(String),
}

/// `None` is a value that is not text.
type Values = BTreeMap<String, Option<SecretString>>;

/// `None` is an object that does not exist.
type Contents = Arc<OnceCell<Option<Values>>>;

#[derive(Default)]
pub struct References {
    /// Read once, however many objects share it, and dropped when a watch says that it changed.
    contents: Mutex<BTreeMap<Source, Contents>>,
    dependents: Mutex<BTreeMap<Source, BTreeSet<Key>>>,
}

impl References {
    /// Call it before reading `source`, so that no change falls between the two.
    pub fn depend(&self, dependent: &Key, source: Source) {
        self.dependents.lock().entry(source).or_default().insert(dependent.clone());
    }

    /// Forgets `source`. The passes that this triggers will depend on it again.
    pub fn take_dependents(&self, source: &Source) -> BTreeSet<Key> {
        self.contents.lock().remove(source);
        self.dependents.lock().remove(source).unwrap_or_default()
    }

    pub fn sources(&self) -> Vec<Source> {
        self.dependents.lock().keys().cloned().collect()
    }

    /// Lets go of the Secrets that only deleted objects used.
    pub fn sweep(&self, exists: impl Fn(&Key) -> bool) {
        let mut dependents = self.dependents.lock();
        dependents.retain(|_, keys| {
            keys.retain(&exists);
            !keys.is_empty()
        });
        self.contents.lock().retain(|source, _| dependents.contains_key(source));
    }
}

/// The value of a key, for `dependent`, which is triggered when the value may have changed.
pub async fn read(
    context: &Context,
    dependent: &Key,
    holder: Holder,
    namespace: &str,
    KeyRef { name, key }: &KeyRef,
) -> Result<SecretString, Problem> {
    let source = Source::Data { holder, namespace: namespace.into(), name: name.clone() };
    context.references.depend(dependent, source.clone());
    let contents = context.references.contents.lock().entry(source).or_default().clone();
    let values = contents.get_or_try_init(|| Box::pin(fetch(context, holder, namespace, name))).await?;

    let missing = if holder == Holder::Secret { Reason::SecretNotFound } else { Reason::ConfigMapNotFound };
    let what = format!("{holder} {namespace}/{name}");
    let values = values.as_ref().ok_or_else(|| match &context.options().secret_selector {
        Some(selector) if holder == Holder::Secret => {
            missing.because(format!("no {what} matches the operator's selector {selector}; create or label it"))
        }
        _ => missing.because(format!("{what} does not exist; create it")),
    })?;
    let value = values.get(key).ok_or_else(|| missing.because(format!("{what} has no key {key}; add it")))?;
    value
        .clone()
        .ok_or_else(|| Reason::InvalidSpec.because(format!("key {key} of {what} is not UTF-8 text; store it as that")))
}

/// A list of one name, so that the API server applies `--secret-selector` just as it does to the watch.
async fn fetch(context: &Context, holder: Holder, namespace: &str, name: &str) -> Result<Option<Values>, Failure> {
    let (client, mut params) =
        (context.cluster.client.clone(), ListParams::default().fields(&format!("metadata.name={name}")));
    Ok(match holder {
        Holder::Secret => {
            params.label_selector.clone_from(&context.options().secret_selector);
            let secret = within_deadline(Api::<Secret>::namespaced(client, namespace).list(&params)).await?.items.pop();
            let text =
                |(key, bytes): (_, k8s_openapi::ByteString)| (key, String::from_utf8(bytes.0).ok().map(Into::into));
            secret.map(|secret| secret.data.into_iter().flatten().map(text).collect())
        }
        Holder::ConfigMap => {
            let map = within_deadline(Api::<ConfigMap>::namespaced(client, namespace).list(&params)).await?.items.pop();
            map.map(|map| map.data.into_iter().flatten().map(|(key, text)| (key, Some(text.into()))).collect())
        }
    })
}
