//! Reads the whole list of a project's, a group's or the instance's hooks, within a limit on the list as a whole.
//!
//! A list stays in memory while its plan is carried out. So a list that is longer than GitLab's default limit of 100
//! hooks allows is held by one piece of work at a time for each GitLab.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use tokio::time::timeout;

use super::json_size::parsed_size;
use super::pagination::{PAGE_SIZE, Page, page_query};
use super::reply::ReplyLimit;
use super::reply_memory::Turn;
use super::{Client, GitLabError, Hook, Target};

const MAX_PAGES: usize = 100;
/// A list that takes more memory than this needs its GitLab's turn.
const SHORT_LIST_BYTES: usize = 512 << 10;
/// No list may take more memory than this, which is enough for some 2,000 hooks.
const MAX_LIST_BYTES: usize = ReplyLimit::PAGE_OF_HOOKS.parsed_bytes;
/// A long list waits for its turn for at most the time of this many requests.
const REQUESTS_TO_WAIT: u32 = 4;

impl Client {
    /// Returns all hooks of `target` in order of ID, or an error, but never a part of the list. If GitLab redirects
    /// from its path, `target` has the ID afterwards.
    ///
    /// For a long list `turn` is set, and the caller keeps it for as long as it keeps the list.
    pub(super) async fn list_hooks(
        &self,
        target: &mut Target,
        turn: &mut Option<Arc<Turn>>,
    ) -> Result<Vec<Hook>, GitLabError> {
        loop {
            if let Some(hooks) = self.list_unless_it_must_wait(target, turn).await? {
                return Ok(hooks);
            }
            let waiting = timeout(REQUESTS_TO_WAIT * self.inner.options.timeout, self.long_list_turn());
            *turn = Some(waiting.await.map_err(|_| GitLabError::TimedOut)?);
        }
    }

    /// Returns `None` if the list proves to be long while other work has the turn. What was read is then dropped, so
    /// that waiting takes no memory.
    async fn list_unless_it_must_wait(
        &self,
        target: &mut Target,
        turn: &mut Option<Arc<Turn>>,
    ) -> Result<Option<Vec<Hook>>, GitLabError> {
        let mut hooks = BTreeMap::new();
        let mut size = 0;
        for number in 1..=MAX_PAGES {
            let reply = self.get_for_target(target, &format!("/hooks?{}", page_query(number, PAGE_SIZE))).await?;
            size += parsed_size(&reply.body);
            if size > MAX_LIST_BYTES {
                let limit = MAX_LIST_BYTES >> 20;
                return Err(GitLabError::TooLarge(format!(
                    "the list of hooks is too large: over {limit} MiB in memory"
                )));
            }
            if size > SHORT_LIST_BYTES && turn.is_none() {
                *turn = tokio::task::coop::unconstrained(self.long_list_turn()).now_or_never();
                if turn.is_none() {
                    return Ok(None);
                }
            }
            let page = Page::<Hook>::parse(&reply, PAGE_SIZE)?;
            let known = hooks.len();
            // A hook can appear on two pages, because pages shift when a hook is added meanwhile.
            for hook in page.items {
                hooks.entry(hook.id).or_insert(hook);
            }
            if !page.has_next {
                return Ok(Some(hooks.into_values().collect()));
            }
            if hooks.len() == known {
                return Err(GitLabError::repeating_list());
            }
        }
        Err(GitLabError::endless_list(MAX_PAGES))
    }

    /// Waits for the turn to hold a long list. A piece of work that has the turn does not wait for itself.
    async fn long_list_turn(&self) -> Arc<Turn> {
        let mut held = self.work.long_list_turn.lock().await;
        if let Some(turn) = held.upgrade() {
            return turn;
        }
        let turn = Arc::new(self.inner.options.memory.long_list_turn(self.address()).await);
        *held = Arc::downgrade(&turn);
        turn
    }
}
