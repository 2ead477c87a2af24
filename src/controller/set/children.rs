//! Which of a Set's children to create, change or delete.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::listing::Listing;
use super::template::Template;
use crate::controller::known::Webhook;
use crate::engine::{Problem, Reason};

/// By project ID, which is read from the name since anybody can edit the spec.
pub type Children = BTreeMap<u64, Arc<Webhook>>;

pub enum Write {
    Create(Value),
    Patch(Arc<Webhook>, Value),
    Delete(Arc<Webhook>),
}

/// What to do for the project `id`, given the object that has its child's name.
pub fn decide(
    template: &Template,
    listing: &Listing,
    id: u64,
    found: Option<&Arc<Webhook>>,
) -> Result<Option<Write>, Problem> {
    match (listing.projects.get(&id), found) {
        // If it is still wanted, it is made again once it is gone.
        (_, Some(child)) if child.is_deleting() => Ok(None),
        (Some(_), Some(other)) if !template.set.owns(other) => {
            let name = &template.child_key(id).name;
            Err(Reason::Conflict.because(format!(
                "a ProjectWebhook named {name} exists and is not this Set's; delete it, or rename the Set"
            )))
        }
        (Some(project), Some(child)) => {
            Ok(template.patch(child, project)?.map(|patch| Write::Patch(child.clone(), patch)))
        }
        (Some(project), None) => Ok(Some(Write::Create(template.new_child(project)?))),
        (None, Some(child)) if listing.departed.contains(child.uid()) => Ok(Some(Write::Delete(child.clone()))),
        (None, _) => Ok(None),
    }
}
