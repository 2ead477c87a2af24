//! The objects, the rules of writing one, and the log of changes.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Weak};

use serde_json::{Value, json};
use tokio::sync::Notify;

pub type Object = Arc<Value>;

/// A status code, and the message that goes with it.
pub type ApiError = (u16, String);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    /// The plural, as in a path.
    pub resource: String,
    /// Empty for a cluster-scoped object.
    pub namespace: String,
    pub name: String,
}

impl Id {
    pub fn new(resource: &str, namespace: &str, name: &str) -> Self {
        Self { resource: resource.into(), namespace: namespace.into(), name: name.into() }
    }

    pub fn of(object: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        Self {
            resource: text(&object["kind"]).to_lowercase() + "s",
            namespace: text(&object["metadata"]["namespace"]),
            name: text(&object["metadata"]["name"]),
        }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}/{}", self.resource, self.namespace, self.name)
    }
}

#[derive(Clone)]
pub struct Change {
    pub version: u64,
    pub id: Id,
    pub before: Option<Object>,
    pub after: Option<Object>,
}

/// What a deletion does to the objects that the deleted one owns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cascade {
    Background,
    Foreground,
    Orphan,
}

impl Cascade {
    pub(super) fn finalizer(self) -> Option<&'static str> {
        match self {
            Self::Background => None,
            Self::Foreground => Some("foregroundDeletion"),
            Self::Orphan => Some("orphan"),
        }
    }
}

pub fn is_deleting(object: &Value) -> bool {
    !object["metadata"]["deletionTimestamp"].is_null()
}

pub(super) fn finalizers(object: &Value) -> Vec<&str> {
    object["metadata"]["finalizers"].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

#[derive(Default)]
pub struct ApiServer {
    objects: BTreeMap<Id, Object>,
    /// Since the last [`Self::compact`].
    log: Vec<Change>,
    version: u64,
    signals: BTreeMap<String, Vec<Weak<Notify>>>,
}

impl ApiServer {
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn get(&self, id: &Id) -> Option<Object> {
        self.objects.get(id).cloned()
    }

    pub fn all(&self) -> impl Iterator<Item = (&Id, &Object)> {
        self.objects.iter()
    }

    pub fn list(&self, resource: &str) -> Vec<Object> {
        let from_first = self.objects.range(Id::new(resource, "", "")..);
        from_first.take_while(|(id, _)| id.resource == resource).map(|(_, object)| object.clone()).collect()
    }

    /// The objects as they were at `version`, which must not be compacted.
    pub(super) fn list_at(&self, resource: &str, version: u64) -> Vec<Object> {
        let mut objects: BTreeMap<_, _> = self.list(resource).into_iter().map(|one| (Id::of(&one), one)).collect();
        for change in self.changes_after(version).iter().rev().filter(|change| change.id.resource == resource) {
            match &change.before {
                Some(before) => objects.insert(change.id.clone(), before.clone()),
                None => objects.remove(&change.id),
            };
        }
        objects.into_values().collect()
    }

    pub fn changes_after(&self, version: u64) -> &[Change] {
        &self.log[self.log.partition_point(|change| change.version <= version)..]
    }

    /// The oldest version that a watch can start from.
    pub fn compacted_version(&self) -> u64 {
        self.version - self.log.len() as u64
    }

    /// Forgets the changes up to `version`.
    pub fn compact(&mut self, version: u64) {
        self.log.retain(|change| change.version > version);
    }

    /// Notified at each change to an object of this resource. (A `watch` channel wakes in an order that no seed fixes.)
    pub fn subscribe(&mut self, resource: &str) -> Arc<Notify> {
        let (signal, signals) = (Arc::new(Notify::new()), self.signals.entry(resource.into()).or_default());
        signals.retain(|signal| signal.strong_count() > 0);
        signals.push(Arc::downgrade(&signal));
        signal
    }

    pub fn create(&mut self, mut object: Value) -> Result<Object, ApiError> {
        let id = Id::of(&object);
        if !id.namespace.is_empty() && is_deleting(&*self.existing(&Id::new("namespaces", "", &id.namespace))?) {
            return Err((403, format!("namespace {} is being terminated", id.namespace)));
        }
        if self.objects.contains_key(&id) {
            return Err((409, format!("{id} already exists")));
        }
        object["metadata"]["uid"] = format!("uid-{}", self.version + 1).into();
        object["metadata"]["generation"] = 1.into();
        if object["apiVersion"] == "glhook.dev/v1alpha1" {
            object["status"] = json!({"observedGeneration": -1});
        }
        Ok(self.put(id, object))
    }

    /// Changes all but the status. A `uid` or `resourceVersion` that `edit` leaves different is a failed precondition.
    pub fn update(&mut self, id: &Id, edit: impl FnOnce(&mut Value)) -> Result<Object, ApiError> {
        let (old, mut new) = self.edited(id, edit)?;
        if old.get("status").is_some() {
            new["status"] = old["status"].clone();
        }
        if is_deleting(&old) && finalizers(&new).iter().any(|finalizer| !finalizers(&old).contains(finalizer)) {
            return Err((422, "no new finalizers can be added if the object is being deleted".into()));
        }
        if new["spec"] != old["spec"] {
            next_generation(&mut new);
        }
        if is_deleting(&new) && finalizers(&new).is_empty() {
            self.erase(id);
            return Ok(new.into());
        }
        Ok(if new == *old { old } else { self.put(id.clone(), new) })
    }

    pub fn update_status(&mut self, id: &Id, edit: impl FnOnce(&mut Value)) -> Result<Object, ApiError> {
        let (old, mut edited) = self.edited(id, edit)?;
        let mut new = (*old).clone();
        new["status"] = edited["status"].take();
        Ok(if new == *old { old } else { self.put(id.clone(), new) })
    }

    pub fn delete(&mut self, id: &Id, cascade: Cascade) -> Result<Object, ApiError> {
        let old = self.existing(id)?;
        if is_deleting(&old) {
            return Ok(old);
        }
        let mut held_by = finalizers(&old);
        held_by.extend(cascade.finalizer());
        held_by.extend((id.resource == "namespaces").then_some("kubernetes"));
        if held_by.is_empty() {
            self.erase(id);
            return Ok(old);
        }
        let mut new = (*old).clone();
        new["metadata"]["finalizers"] = held_by.into();
        new["metadata"]["deletionTimestamp"] = format!("{:.0}", crate::clock::now()).into();
        next_generation(&mut new);
        Ok(self.put(id.clone(), new))
    }

    /// Takes an object away past its finalizers, as the loss of a cluster does.
    pub fn erase(&mut self, id: &Id) {
        let before = self.objects.remove(id);
        self.record(id.clone(), before, None);
    }

    pub(super) fn existing(&self, id: &Id) -> Result<Object, ApiError> {
        self.get(id).ok_or_else(|| (404, format!("{id} not found")))
    }

    fn edited(&self, id: &Id, edit: impl FnOnce(&mut Value)) -> Result<(Object, Value), ApiError> {
        let old = self.existing(id)?;
        let mut new = (*old).clone();
        edit(&mut new);
        check_preconditions(&old, &new["metadata"])?;
        for field in ["uid", "resourceVersion", "generation"] {
            new["metadata"][field] = old["metadata"][field].clone();
        }
        Ok((old, new))
    }

    fn put(&mut self, id: Id, mut object: Value) -> Object {
        object["metadata"]["resourceVersion"] = (self.version + 1).to_string().into();
        let object = Arc::new(object);
        let before = self.objects.insert(id.clone(), object.clone());
        self.record(id, before, Some(object.clone()));
        object
    }

    fn record(&mut self, id: Id, before: Option<Object>, after: Option<Object>) {
        self.version += 1;
        for signal in self.signals.get(&id.resource).into_iter().flatten().filter_map(Weak::upgrade) {
            signal.notify_one();
        }
        self.log.push(Change { version: self.version, id, before, after });
    }
}

pub(super) fn check_preconditions(object: &Value, expected: &Value) -> Result<(), ApiError> {
    let holds = |field: &str| expected[field].is_null() || expected[field] == object["metadata"][field];
    if holds("uid") && holds("resourceVersion") { Ok(()) } else { Err((409, "the object has been modified".into())) }
}

fn next_generation(object: &mut Value) {
    object["metadata"]["generation"] = (object["metadata"]["generation"].as_u64().unwrap_or_default() + 1).into();
}
