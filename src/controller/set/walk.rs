//! Listing the projects of a group.

use std::collections::{BTreeMap, BTreeSet};

use super::listing::{Listing, Membership, membership, reference_on};
use super::question::Question;
use crate::api::{PROJECT_PATH, Placement, ProjectWebhookSetSpec};
use crate::controller::connection::{Course, foreign_id};
use crate::controller::key::Key;
use crate::controller::known::{Known, LastSeenPath, Permit, Set};
use crate::engine::sets::Matcher;
use crate::engine::{Problem, Reason};
use crate::gitlab::{Client, Group, Project, Scope, Target};

/// Any failure fails the whole.
pub async fn list(
    known: &Known,
    key: &Key,
    set: &Set,
    spec: &ProjectWebhookSetSpec,
    Question { permit, place, course, .. }: &Question,
    client: Client,
    last_seen: &mut LastSeenPath,
) -> Result<Listing, Problem> {
    let matcher = Matcher::new(&spec.projects)?;
    let group = find_group(&client, permit, place, last_seen).await?;
    let listed = client.projects_of(&group, spec.projects.include_subgroups).await?;
    let membership_of = |project: Option<&Project>| membership(project, &group, &matcher, permit);

    if let Course::NeedsEvidence { earlier_url } = course {
        let named = known.named_as_children_of(key);
        let paths = BTreeSet::from_iter(named.values().filter_map(|child| child.annotation(PROJECT_PATH)));
        if !listed.iter().any(|project| paths.contains(&*project.path) && permit.allows(&project.path)) {
            return Err(foreign_id(place, earlier_url));
        }
    }

    // A listing is never the reason to drop a child: each project that is not in it is looked up itself.
    let by_id = listed.iter().map(|project| (project.id.to_string(), project));
    let by_reference = BTreeMap::from_iter(by_id.chain(listed.iter().map(|project| (project.path.clone(), project))));
    let (mut looked_up, mut departed, mut withheld) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for (id, child) in known.children_of(key, set) {
        let project = match reference_on(&place.gitlab_url, id, &child) {
            Some(reference) if by_reference.contains_key(&reference) => Some(by_reference[&reference].clone()),
            Some(reference) => client.find_project(reference).await?.inspect(|found| looked_up.push(found.clone())),
            None => None,
        };
        let has_successor = project.as_ref().is_some_and(|project| project.id != id);
        match membership_of(project.as_ref()) {
            Membership::Withheld => _ = withheld.insert(child.uid().to_owned()),
            Membership::Matches if !has_successor => {}
            Membership::Matches | Membership::Gone => _ = departed.insert(child.uid().to_owned()),
        }
    }
    // Were the group renamed or hidden meanwhile, every project would seem to have left it.
    if !departed.is_empty() && client.group(group.id).await? != group {
        return Err(Reason::GitLabUnavailable.because("the group moved while it was being listed; it is listed again"));
    }
    let matching =
        listed.into_iter().chain(looked_up).filter(|project| membership_of(Some(project)) == Membership::Matches);
    Ok(Listing { withheld, ..Listing::new(place.clone(), matching, departed) })
}

/// Refuses without a call a group that is known to be outside the grants.
async fn find_group(
    client: &Client,
    permit: &Permit,
    place: &Placement,
    last_seen: &mut LastSeenPath,
) -> Result<Group, Problem> {
    let named = Target::new(Scope::Group, &place.reference);
    if named.path().or(last_seen.of(&place.gitlab_url, &place.reference)).is_some_and(|path| !permit.reaches_into(path))
    {
        return Err(permit.refusal());
    }
    let group = client.group(&place.reference).await?;
    last_seen.note(&place.gitlab_url, &place.reference, &group.path);
    if permit.reaches_into(&group.path) { Ok(group) } else { Err(permit.refusal()) }
}
