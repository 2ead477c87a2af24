//! GitLab's offset pagination: how a page is requested, and how the last page is recognised.
//!
//! Page numbers are counted here, and `Link` headers are never followed, so that a reply cannot make the client send
//! its token to another address.

use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;

use super::GitLabError;
use super::reply::Reply;

/// Most of GitLab's lists allow at most this many items on a page.
pub(super) const PAGE_SIZE: usize = 100;

/// Returns the query parameters that request one page of a list. The first page has the number 1.
pub(super) fn page_query(number: usize, page_size: usize) -> String {
    format!("per_page={page_size}&page={number}")
}

/// Tells whether another page follows one that had `count` items. The `X-Next-Page` header says so. If the reply lacks
/// that header, a full page is assumed to have another after it.
pub(super) fn has_next_page(headers: &HeaderMap, count: usize, page_size: usize) -> bool {
    match headers.get("X-Next-Page") {
        Some(next_page) => !next_page.is_empty(),
        None => count >= page_size,
    }
}

pub(super) struct Page<T> {
    pub items: Vec<T>,
    pub has_next: bool,
}

impl<T: DeserializeOwned> Page<T> {
    pub fn parse(reply: &Reply, page_size: usize) -> Result<Self, GitLabError> {
        let items: Vec<T> = reply.json()?;
        let has_next = has_next_page(&reply.headers, items.len(), page_size);
        Ok(Self { items, has_next })
    }
}
