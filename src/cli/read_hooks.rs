//! What `import` and `list` share: reading the hooks of many places, as fast as they can be printed.

use futures::{Stream, StreamExt};

use super::output::{self, Progress};
use super::retry::with_retries;
use crate::cli::args::targets::ResolvedTarget;
use crate::engine::{self, Reason, SyncError};
use crate::gitlab::{Client, Hook, HookScope};

const CONCURRENT_READS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    AsListed,
    /// With the keys of headers and variables, which takes a request for each hook of a project.
    Keys,
}

/// In the order of `places`. It ends early once stdout is closed.
pub fn read_hooks_of<'a>(
    client: &'a Client,
    places: &'a [ResolvedTarget],
    detail: Detail,
) -> impl Stream<Item = (&'a ResolvedTarget, Result<Vec<Hook>, SyncError>)> {
    let progress = Progress::of(places.len(), "project");
    let reads =
        futures::stream::iter(places).map(move |place| async move { (place, read(client, place, detail).await) });
    reads
        .buffered(CONCURRENT_READS)
        .inspect(move |_| progress.advance())
        .take_while(|_| std::future::ready(!output::is_closed()))
}

async fn read(client: &Client, place: &ResolvedTarget, detail: Detail) -> Result<Vec<Hook>, SyncError> {
    let (mut hooks, mut whole) = (client.hooks(place.target.clone()), Vec::new());
    let listed = match with_retries(async || engine::list(&mut hooks).await).await {
        // The free tier has no group hooks, and a Maintainer of the projects may not read them.
        Err(error)
            if place.target.scope == HookScope::Group
                && matches!(error.reason, Reason::Unsupported | Reason::Unauthorized) =>
        {
            output::warning(&format!("the hooks of {place} itself are left out: {error}"));
            Vec::new()
        }
        listed => listed?,
    };
    for hook in listed {
        if hook.shows_keys() || detail == Detail::AsListed {
            whole.push(hook);
        } else {
            whole.extend(with_retries(async || hooks.get(hook.id).await).await?);
        }
    }
    Ok(whole)
}
