//! Tells whether some object of the input could adopt an unmarked hook, which `pruneUnmanaged` must then spare. Only the
//! objects on the hook's own project or group are asked, so the cost does not grow with the input.

use std::collections::BTreeMap;

use futures::StreamExt;
use tokio::sync::OnceCell;

use super::input_hook::InputHook;
use crate::cli::retry::with_retries;
use crate::engine::SyncError;
use crate::gitlab::{Client, Hook, HookScope, Target};

/// `Adopters` holds the input's objects that have `onConflict: Adopt`.
pub struct Adopters<'a> {
    /// These objects name their project or group by its ID.
    by_id: ByParent<'a>,
    /// These objects name it by a path, which may be an old one that GitLab redirects. They are listed under that path.
    by_path: BTreeMap<&'a Target, Vec<&'a InputHook>>,
    /// The paths are looked up when the first unmarked hook is to be pruned, which most runs never come to.
    resolved: OnceCell<ResolvedPaths<'a>>,
    concurrency: usize,
}

type ByParent<'a> = BTreeMap<(HookScope, u64), Vec<&'a InputHook>>;

#[derive(Default)]
struct ResolvedPaths<'a> {
    by_id: ByParent<'a>,
    /// The look-up of these objects' paths has failed, so they might be on any project or group.
    unknown: Vec<&'a InputHook>,
}

impl<'a> Adopters<'a> {
    pub fn new(items: &'a [InputHook], concurrency: usize) -> Self {
        let mut by_id = ByParent::new();
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for item in items.iter().filter(|item| item.desired.adopts()) {
            let target = &item.parent.target;
            match target.id() {
                Some(id) => by_id.entry((target.scope, id)).or_default().push(item),
                None => by_path.entry(target).or_default().push(item),
            }
        }
        let resolved = OnceCell::new_with(by_path.is_empty().then(ResolvedPaths::default));
        Self { by_id, by_path, resolved, concurrency }
    }

    /// Tells whether an object other than `pruner` could adopt `hook`, which is on the pruner's project or group. Until
    /// the paths [are resolved](Self::resolve_paths), the answer is always yes.
    pub fn claims(&self, pruner: &InputHook, hook: &Hook) -> bool {
        let target = &pruner.parent.target;
        let (Some(resolved), Some(id)) = (self.resolved.get(), hook.parent_id().or(target.id())) else { return true };
        let here = [&self.by_id, &resolved.by_id].into_iter().filter_map(|by_id| by_id.get(&(target.scope, id)));
        let mut candidates = here.flatten().chain(&resolved.unknown);
        candidates.any(|other| !std::ptr::eq(*other, pruner) && other.desired.could_adopt(hook))
    }

    pub fn is_resolved(&self) -> bool {
        self.resolved.initialized()
    }

    /// Asks GitLab where each path leads, once for the whole run.
    pub async fn resolve_paths(&self, client: &Client) {
        self.resolved.get_or_init(|| self.look_up_paths(client)).await;
    }

    async fn look_up_paths(&self, client: &Client) -> ResolvedPaths<'a> {
        let mut lookups = futures::stream::iter(&self.by_path)
            .map(async |(target, items)| (target.scope, items, id_of_parent(client, target).await))
            .buffer_unordered(self.concurrency);
        let mut resolved = ResolvedPaths::default();
        while let Some((scope, items, id)) = lookups.next().await {
            match id {
                Ok(Some(id)) => resolved.by_id.entry((scope, id)).or_default().extend(items),
                Ok(None) => {}
                Err(_) => resolved.unknown.extend(items),
            }
        }
        resolved
    }
}

/// Returns the ID of a project or group, or `None` if the token sees no hook there to adopt. It lists the hooks, since
/// a fine-grained token may be allowed nothing else.
async fn id_of_parent(client: &Client, target: &Target) -> Result<Option<u64>, SyncError> {
    let mut hooks = client.hooks(target.clone());
    with_retries(async || match hooks.list().await {
        Ok(_) => Ok(hooks.target().id()),
        Err(error) if error.is_hidden_from_token() => Ok(None),
        Err(error) => Err(error),
    })
    .await
}
