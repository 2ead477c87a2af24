//! Keeps the pages of GitLab's project lists that were read last, so that Sets over the same projects need not each
//! request them.
//!
//! A search uses a page only if it was requested after that search became due, so sharing never makes a result older
//! than it could have been anyway. Searches that became due together go through a list side by side.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::gitlab::{GitLabError, ProjectPage};

/// The pages take at most about this many bytes together, which is some 20,000 projects.
const MAX_BYTES: usize = 4 << 20;
const MAX_AGE: Duration = Duration::from_mins(1);

type PageResult = Result<Arc<ProjectPage>, GitLabError>;
/// A page is known by the hash of the credentials that it is read with, and by its path and query.
type PageKey = (u64, String);

struct Reading {
    began: Instant,
    ended: Instant,
    result: PageResult,
}

/// A `Slot` holds the latest reading of one page. It is locked during a request, so that others wait for that one.
type Slot = Arc<tokio::sync::Mutex<Option<Reading>>>;

#[derive(Default)]
pub struct SharedPages(Mutex<Store>);

#[derive(Default)]
struct Store {
    slots: BTreeMap<PageKey, Slot>,
    /// Each request that was made for a slot is here, oldest first.
    requests: VecDeque<Request>,
    bytes: usize,
}

struct Request {
    key: PageKey,
    began: Instant,
    bytes: usize,
}

/// A `PageSharing` lets one search use [`SharedPages`].
#[derive(Clone, Copy)]
pub struct PageSharing<'a> {
    pub pages: &'a SharedPages,
    /// This is a hash of the GitLab's address and the credentials. Only searches with the same one share a page.
    pub credentials: u64,
    pub due_since: Instant,
}

impl PageSharing<'_> {
    /// Returns the page at `path`, from an earlier request if that is recent enough, and otherwise from `request`.
    pub(super) async fn page(self, path: String, request: impl Future<Output = PageResult>) -> PageResult {
        let called_at = Instant::now();
        let key = (self.credentials, path);
        let slot = self.pages.slot(&key);
        let mut latest = slot.lock().await;
        match &*latest {
            Some(Reading { began, result: Ok(page), .. }) if *began >= self.due_since => return Ok(page.clone()),
            // The error is shared with those who waited, so that they do not each run into a timeout in turn.
            Some(Reading { ended, result: Err(error), .. }) if *ended > called_at => return Err(error.clone()),
            Some(_) | None => {}
        }
        let began = Instant::now();
        let result = request.await;
        *latest = Some(Reading { began, ended: Instant::now(), result: result.clone() });
        let bytes = key.1.len() + result.as_ref().map_or(0, |page| page.size_in_memory());
        self.pages.record(Request { key, began, bytes });
        result
    }
}

impl SharedPages {
    /// Drops the pages that are too old to be of use.
    pub fn expire(&self) {
        self.0.lock().evict();
    }

    fn slot(&self, key: &PageKey) -> Slot {
        let mut store = self.0.lock();
        if let Some(slot) = store.slots.get(key) {
            return slot.clone();
        }
        // The slot is listed at once, so that it is evicted even if its request is cancelled.
        store.requests.push_back(Request { key: key.clone(), began: Instant::now(), bytes: 0 });
        store.slots.entry(key.clone()).or_default().clone()
    }

    fn record(&self, request: Request) {
        let mut store = self.0.lock();
        store.bytes += request.bytes;
        store.requests.push_back(request);
        store.evict();
    }
}

impl Store {
    fn evict(&mut self) {
        while let Some(oldest) =
            self.requests.pop_front_if(|oldest| self.bytes > MAX_BYTES || oldest.began.elapsed() > MAX_AGE)
        {
            self.bytes -= oldest.bytes;
            self.slots.remove(&oldest.key);
        }
    }
}
