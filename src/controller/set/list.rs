//! Asking GitLab which projects a Set matches.

use super::children::Children;
use super::listing::Listing;
use crate::api::ProjectSelector;
use crate::controller::known::{LastSeenPath, Permit};
use crate::engine::{Problem, sets};
use crate::gitlab::{Client, Scope, Target};

pub async fn list(
    client: &Client,
    permit: &Permit,
    selector: &ProjectSelector,
    members: &Children,
    last_seen: &mut LastSeenPath,
) -> Result<Listing, Problem> {
    let matcher = sets::Matcher::new(selector)?;
    let (named, address) = (Target::new(Scope::Group, &selector.group), client.address().as_str());
    if named.path().or(last_seen.of(address, named.reference())).is_some_and(|path| !permit.reaches_into(path)) {
        return Err(permit.refusal());
    }
    let group = client.group(named.reference()).await?;
    last_seen.note(address, named.reference(), &group.path);
    if !permit.reaches_into(&group.path) {
        return Err(permit.refusal());
    }
    let found = matcher.discover(client, &group, &Vec::from_iter(members.keys().copied())).await?;
    // A child whose grant was withdrawn stays, and says so itself. No new one shows a tenant such a project.
    let shown = found.into_iter().filter(|project| permit.allows(&project.path) || members.contains_key(&project.id));
    let mut listing = Listing { projects: shown.map(|project| (project.id, project)).collect(), ..Listing::default() };
    let departed = members.iter().filter(|(id, _)| !listing.projects.contains_key(id));
    listing.departed = departed.map(|(_, child)| child.uid().into()).collect();
    Ok(listing)
}
