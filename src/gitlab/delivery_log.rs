//! Reads a hook's delivery log as a stream, so that memory does not depend on what was delivered.

use std::ops::ControlFlow;

use super::hook_target::path_segment;
use super::log_scanner::{LogScanner, Payloads};
use super::pagination::{has_next_page, page_query};
use super::{GitLabError, Hooks, LogEntry, RawEntry};

/// GitLab allows at most this many entries on a page of the delivery log.
pub const LOG_PAGE_SIZE: usize = 20;

/// A `LogQuery` says which entries of a delivery log to read, and how much of each.
#[derive(Clone, Copy)]
pub struct LogQuery<'a> {
    pub hook_id: u64,
    /// This is passed to GitLab as its filter on the status of deliveries.
    pub status: Option<&'a str>,
    pub payloads: Payloads,
}

impl LogQuery<'_> {
    /// Returns the query for all of a hook's entries, abridged.
    pub fn of(hook_id: u64) -> Self {
        Self { hook_id, status: None, payloads: Payloads::Abridged }
    }
}

impl Hooks {
    /// Passes the entries on one page of a delivery log to `visit`, newest first, until it breaks. Returns whether
    /// another page follows, which means nothing after a break.
    ///
    /// GitLab may take too long to put a page of large payloads together. The rest of such a page is asked for one
    /// entry at a time.
    pub async fn visit_log_page(
        &mut self,
        query: LogQuery<'_>,
        page: usize,
        mut visit: impl FnMut(RawEntry) -> ControlFlow<()>,
    ) -> Result<bool, GitLabError> {
        let mut visited = 0;
        let mut last_id = u64::MAX;
        let counting = |raw: RawEntry| {
            visited += 1;
            last_id = raw.entry.id;
            visit(raw)
        };
        match self.request_log(query, page, LOG_PAGE_SIZE, counting).await {
            Err(GitLabError::TimedOut) => {}
            result => return result,
        }
        for position in (page - 1) * LOG_PAGE_SIZE + visited..page * LOG_PAGE_SIZE {
            let mut flow = ControlFlow::Continue(());
            // New deliveries push older ones back between two requests, so an entry can come again.
            let unless_repeated = |raw: RawEntry| {
                if raw.entry.id < last_id {
                    last_id = raw.entry.id;
                    flow = visit(raw);
                }
                flow
            };
            let has_next = self.request_log(query, position + 1, 1, unless_repeated).await?;
            if !has_next || flow.is_break() {
                return Ok(has_next);
            }
        }
        Ok(true)
    }

    /// Returns the newest entries that `query` selects, up to and including the first that `is_last` accepts, and at
    /// most a page of them. Also returns whether another page follows, which means nothing if one was accepted.
    pub async fn newest_log_entries(
        &mut self,
        query: LogQuery<'_>,
        mut is_last: impl FnMut(&LogEntry) -> bool,
    ) -> Result<(Vec<LogEntry>, bool), GitLabError> {
        let mut entries = Vec::new();
        let collect = |raw: RawEntry| {
            let entry = raw.entry;
            let flow = if is_last(&entry) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
            entries.push(entry);
            flow
        };
        let has_next = self.visit_log_page(query, 1, collect).await?;
        Ok((entries, has_next))
    }

    /// Returns the ID of the newest entry in a hook's delivery log, or 0 if the log is empty.
    pub(super) async fn newest_log_id(&mut self, hook_id: u64) -> Result<u64, GitLabError> {
        let mut newest = 0;
        let note = |raw: RawEntry| {
            newest = raw.entry.id;
            ControlFlow::Break(())
        };
        self.request_log(LogQuery::of(hook_id), 1, 1, note).await?;
        Ok(newest)
    }

    /// Makes one request for a page of `page_size` entries, and returns whether another page follows. Each entry has
    /// the time of a whole request to arrive.
    async fn request_log(
        &mut self,
        query: LogQuery<'_>,
        page: usize,
        page_size: usize,
        mut visit: impl FnMut(RawEntry) -> ControlFlow<()>,
    ) -> Result<bool, GitLabError> {
        let filter = query.status.map(|status| format!("&status={}", path_segment(status))).unwrap_or_default();
        let rest = format!("/hooks/{}/events?{}{filter}", query.hook_id, page_query(page, page_size));
        let (headers, mut body) = self.client.stream_for_target(&mut self.target, &rest).await?;
        let mut scanner = LogScanner::new(query.payloads);
        let mut count = 0;
        'page: while !scanner.has_ended() {
            let chunk = body.next_of_stream().await?.ok_or_else(GitLabError::unexpected_reply)?;
            let mut unread = &chunk[..];
            while let Some(json) = scanner.next_entry(&mut unread)? {
                count += 1;
                let flow = visit(RawEntry::parse(String::from_utf8_lossy_owned(json))?);
                body.renew_deadline();
                if flow.is_break() || count == page_size {
                    break 'page;
                }
            }
        }
        body.finish_stream().await;
        Ok(has_next_page(&headers, count, page_size))
    }
}
