//! Reads the hooks of many projects and groups concurrently, as a stream that `list` and `import` print as it arrives.

use futures::{Stream, StreamExt};

use super::output::{self, Progress};
use super::retry::with_retries;
use crate::cli::args::targets::ResolvedTarget;
use crate::engine::{self, Reason, SyncError};
use crate::gitlab::{Client, Hook, HookScope};

const CONCURRENT_READS: usize = 16;

/// `Detail` says how much of each hook the caller needs.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    /// The caller needs only the fields that GitLab's list of hooks shows.
    AsListed,
    /// The caller also needs the keys of headers and URL variables. A project's list of hooks omits those, so this
    /// takes one more request for each hook.
    Keys,
}

/// Returns the hooks of each project, group or instance in `targets`, in that order. The stream ends early if stdout is
/// closed.
pub fn read_hooks_of<'a>(
    client: &'a Client,
    targets: &'a [ResolvedTarget],
    detail: Detail,
) -> impl Stream<Item = (&'a ResolvedTarget, Result<Vec<Hook>, SyncError>)> {
    let progress = Progress::of(targets.len(), "project");
    futures::stream::iter(targets)
        .map(move |resolved| async move { (resolved, read(client, resolved, detail).await) })
        .buffered(CONCURRENT_READS)
        .inspect(move |_| progress.advance())
        .take_while(|_| std::future::ready(!output::is_closed()))
}

async fn read(client: &Client, resolved: &ResolvedTarget, detail: Detail) -> Result<Vec<Hook>, SyncError> {
    let mut api = client.hooks(resolved.target.clone());
    let is_group = resolved.target.scope == HookScope::Group;
    let listed = match with_retries(async || engine::list_hooks(&mut api).await).await {
        Ok(listed) => listed,
        // Failing to read a group's own hooks is only a warning. The free tier has no group hooks, and a Maintainer of
        // the group's projects is not allowed to read them.
        Err(error) if is_group && matches!(error.reason, Reason::Unsupported | Reason::Unauthorized) => {
            output::warning(&format!("the hooks of {resolved} itself are left out: {error}"));
            Vec::new()
        }
        Err(error) => return Err(error),
    };
    let mut hooks = Vec::new();
    for hook in listed {
        if hook.shows_keys() || detail == Detail::AsListed {
            hooks.push(hook);
        } else if let Some(with_keys) = with_retries(async || api.get(hook.id).await).await? {
            hooks.push(with_keys);
        }
    }
    Ok(hooks)
}
