//! Decides how and when a child goes once the Set's listing has marked it for deletion. It does no I/O.
//!
//! Most such children are deleted at once. The exception is a Set that has moved to another GitLab. There an old child
//! waits for its *successor*, the new child for the same project path, so that the project is never without a hook.
//! Children are named after project IDs, and an old child's ID can belong to any project on the new GitLab, so a new
//! child may in turn have to wait for its name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::child_template::Children;
use super::matched_projects::Listing;
use crate::api::{DeletionPolicy, DeletionSettings};
use crate::controller::cache::Webhook;
use crate::controller::conditions::{DELIVERING, Status};
use crate::gitlab::Project;

/// A `Departure` is the reason why a Set deletes a child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Departure {
    /// The project has been seen, and no longer matches.
    Left,
    /// GitLab does not show the project, which may be deleted or only hidden. Its hook must not be touched.
    Unseen,
    /// The project has another ID, and so another child, on the GitLab to which the Set has moved.
    Replaced,
}

/// A `Step` is what happens next to a child that is to go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Wait,
    WaitUntil(Timestamp),
    Delete(Departure),
    /// The child becomes that of the project which has its ID on the new GitLab. That is a move, which retires the old
    /// hook and deletes it after the drain period. It has the effect of a deletion, but no project waits that long for
    /// the name. Such waits would add up, since each new child can be the successor of another old one.
    Reuse,
}

/// Returns the matching project that `child` stands for. On another GitLab than the child's own, the project with the
/// child's ID can be an unrelated one, which the listing shows by marking the child for deletion or for keeping.
pub fn project_of<'a>(id: u64, child: &Webhook, listing: &'a Listing) -> Option<&'a Project> {
    let is_marked = listing.children_to_delete.contains(child.uid()) || listing.children_to_keep.contains(child.uid());
    if is_marked && is_from_another_gitlab(child, listing) { None } else { listing.projects.get(&id) }
}

/// Returns true if the listing says that `child` is to go, and its deletion has not begun.
pub fn is_due(id: u64, child: &Webhook, listing: &Listing) -> bool {
    listing.children_to_delete.contains(child.uid()) && !child.is_deleting() && project_of(id, child, listing).is_none()
}

fn is_from_another_gitlab(child: &Webhook, listing: &Listing) -> bool {
    child.source_gitlab_url().is_some_and(|url| url != listing.place.gitlab_url)
}

/// Returns the ID that the project of a child from another GitLab has on the GitLab of the listing.
fn successor_id(child: &Webhook, listing: &Listing) -> Option<u64> {
    listing.successors.get(child.uid()).copied()
}

/// `Departures` schedules the children that are to go during one reconcile of a Set.
pub struct Departures<'a> {
    pub listing: &'a Listing,
    pub children: &'a Children,
    /// Only the children with these project IDs may go. It is `None` if the Set has no `maxRemovals`.
    pub allowed: Option<&'a BTreeSet<u64>>,
    /// These children cannot wait for their successors. See [`circular_waits`].
    pub circular: BTreeSet<u64>,
    /// These are the template's settings, which each child gets before it goes.
    pub settings: DeletionSettings,
    pub now: Timestamp,
    pub drain_period: Duration,
}

impl Departures<'_> {
    /// Returns what happens next to the child for the project `id`, or `None` if it stays.
    pub fn step(&self, id: u64, child: &Webhook) -> Option<Step> {
        if !is_due(id, child, self.listing) {
            return None;
        }
        if self.allowed.is_some_and(|allowed| !allowed.contains(&id)) {
            return Some(Step::Wait);
        }
        if self.listing.unseen_children.contains(child.uid()) {
            return Some(Step::Delete(Departure::Unseen));
        }
        Some(match successor_id(child, self.listing) {
            Some(successor_id) => self.step_with_successor(id, successor_id),
            None => Step::Delete(Departure::Left),
        })
    }

    /// Returns the earliest time at which a child is to be deleted, if any child waits only for that.
    pub fn next_deletion(&self) -> Option<Timestamp> {
        let wait_end = |(id, child): (&u64, &Arc<Webhook>)| match self.step(*id, child)? {
            Step::WaitUntil(time) => Some(time),
            Step::Wait | Step::Delete(_) | Step::Reuse => None,
        };
        self.children.iter().filter_map(wait_end).min()
    }

    fn step_with_successor(&self, id: u64, successor_id: u64) -> Step {
        let successor = self.children.get(&successor_id).filter(|successor| self.has_hook_here(successor));
        let is_name_needed = self.listing.projects.contains_key(&id);
        // A suspended successor makes no hook, so waiting for that would keep another project without a child.
        let would_wait_for_ever = self.circular.contains(&id) || (is_name_needed && self.settings.suspend);
        if successor.is_none() && !would_wait_for_ever {
            return Step::Wait;
        }
        if is_name_needed {
            return match self.settings.deletion_policy {
                DeletionPolicy::Delete => Step::Reuse,
                DeletionPolicy::Orphan => Step::Delete(Departure::Replaced),
            };
        }
        // The child's hook goes with it, and the old GitLab may still have deliveries queued for that.
        match successor.and_then(|successor| self.drain_end(successor)) {
            Some(time) if time > self.now => Step::WaitUntil(time),
            _ => Step::Delete(Departure::Replaced),
        }
    }

    fn has_hook_here(&self, child: &Webhook) -> bool {
        child.status.placement.as_ref().is_some_and(|placement| placement.gitlab_url == self.listing.place.gitlab_url)
    }

    /// Returns when the successor will have had its hook for the drain period.
    fn drain_end(&self, successor: &Webhook) -> Option<Timestamp> {
        if self.drain_period.is_zero() {
            return None;
        }
        // A new child gets this condition together with its first hook. The time is rounded down to a second.
        let first_hook = successor.status.condition(DELIVERING)?.last_transition_time.0;
        let after_first_hook = first_hook.checked_add(self.drain_period + Duration::from_secs(1)).ok();
        // A child that was reused has an older condition, but it retired its old hook when it got the new one.
        let retirements = successor.status.retired_hooks.iter().map(|retired| retired.until.0);
        retirements.chain(after_first_hook).max()
    }
}

/// Returns the old children that would wait for their successors for ever, because they hold each other's successors'
/// names. Two projects whose IDs are swapped on the new GitLab are the simplest case.
pub fn circular_waits(listing: &Listing, children: &Children) -> BTreeSet<u64> {
    let due = children.iter().filter(|(id, child)| is_due(**id, child, listing));
    let mut waits_for = BTreeMap::from_iter(due.filter_map(|(id, child)| Some((*id, successor_id(child, listing)?))));
    let mut circular = BTreeSet::new();
    while let Some(mut id) = waits_for.keys().next().copied() {
        let mut chain = Vec::new();
        while let Some(next) = waits_for.remove(&id) {
            chain.push(id);
            id = next;
        }
        circular.extend(chain.into_iter().skip_while(|link| *link != id));
    }
    circular
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::{GITLAB_URL, PROJECT_PATH};
    use crate::controller::cache::from_json;

    fn child(path: &str, gitlab_url: &str) -> Arc<Webhook> {
        let annotations = json!({PROJECT_PATH: path, GITLAB_URL: gitlab_url});
        let placement = json!({"connection": "", "gitlabUrl": gitlab_url, "reference": ""});
        let metadata = json!({"uid": format!("{gitlab_url}/{path}"), "annotations": annotations});
        from_json(json!({"metadata": metadata, "status": {"placement": placement}})).into()
    }

    /// The Set has moved from the GitLab `A`, where `shop` has the ID 7 and `web` the ID 8, to `B`. Each case gives the
    /// projects on `B`, and the step of shop's old child.
    #[test]
    fn an_old_child_waits_for_its_successor_whatever_its_id_means_on_the_new_gitlab() {
        use DeletionPolicy::{Delete, Orphan};
        let [left, replaced] = [Departure::Left, Departure::Replaced].map(Step::Delete);
        for (case, projects, has_successor, policy, expected) in [
            ("shop is not there", vec![(9, "web")], false, Orphan, left),
            ("shop is not there, and web has its ID", vec![(7, "web")], false, Orphan, left),
            ("the same, and hooks are deleted", vec![(7, "web")], false, Delete, left),
            ("shop has no new hook yet", vec![(9, "shop")], false, Delete, Step::Wait),
            ("the same, and web has its ID", vec![(9, "shop"), (7, "web")], false, Delete, Step::Wait),
            ("shop has its new hook", vec![(9, "shop")], true, Delete, replaced),
            ("the same, and web has its ID", vec![(9, "shop"), (7, "web")], true, Delete, Step::Reuse),
            ("the same, and hooks are kept", vec![(9, "shop"), (7, "web")], true, Orphan, replaced),
            ("shop waits for a name that will be free", vec![(8, "shop"), (9, "web")], false, Delete, Step::Wait),
            ("the IDs are swapped", vec![(8, "shop"), (7, "web")], false, Delete, Step::Reuse),
            ("the same, and hooks are kept", vec![(8, "shop"), (7, "web")], false, Orphan, replaced),
        ] {
            let mut children = Children::from([(7, child("shop", "A")), (8, child("web", "A"))]);
            if has_successor {
                children.insert(9, child("shop", "B"));
            }
            let place = serde_json::from_value(json!({"connection": "", "gitlabUrl": "B", "reference": ""})).unwrap();
            let listed =
                projects.iter().map(|(id, path)| Project { id: *id, path: path.to_string(), ..Project::default() });
            let successors = projects.iter().map(|(id, path)| (format!("A/{path}"), *id)).collect();
            let listing =
                Listing { successors, ..Listing::new(place, listed, ["A/shop", "A/web"].map(String::from).into()) };
            let departures = Departures {
                listing: &listing,
                children: &children,
                allowed: None,
                circular: circular_waits(&listing, &children),
                settings: DeletionSettings { deletion_policy: policy, suspend: false },
                now: Timestamp::UNIX_EPOCH,
                drain_period: Duration::ZERO,
            };
            assert_eq!(departures.step(7, &children[&7]), Some(expected), "{case}: {projects:?}");
        }
    }
}
