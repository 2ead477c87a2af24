//! Reads a list from the API server one object at a time, as its bytes arrive.
//!
//! kube's `Api::list` holds a whole page, first as bytes and then decoded. Any tenant can make an object as large as
//! 1 MiB, so no page size would bound that memory.

use std::pin::pin;
use std::time::Duration;

use futures::AsyncBufReadExt;
use kube::api::{Api, ListParams};
use kube::core::{ListMeta, Request};
use kube::{Error, Resource};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::api_error::ApiServerError;
use super::client::REQUEST_DEADLINE;
use crate::sanitize_text::root_cause;

/// Each page of a list must arrive within this time. It is longer than the deadline of other requests, because a page
/// holds up to a thousand objects.
pub const PAGE_DEADLINE: Duration = REQUEST_DEADLINE.saturating_mul(2);

/// Passes each object of every page of a list to `handle`, and returns the list's resource version. After an error,
/// `handle` has seen only a part of the list.
pub async fn for_each<K: Resource + Clone + DeserializeOwned>(
    api: &Api<K>,
    mut params: ListParams,
    mut handle: impl FnMut(K),
) -> Result<String, ApiServerError> {
    loop {
        let page = timeout(PAGE_DEADLINE, read_page(api, &params, &mut handle)).await;
        let metadata = page.unwrap_or(Err(ApiServerError::TimedOut))?;
        params.continue_token = metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            let version = metadata.resource_version.filter(|version| !version.is_empty());
            return version.ok_or_else(|| ApiServerError::Other("its list has no resource version".into()));
        }
    }
}

async fn read_page<K: Resource + Clone + DeserializeOwned>(
    api: &Api<K>,
    params: &ListParams,
    handle: &mut impl FnMut(K),
) -> Result<ListMeta, ApiServerError> {
    let resource = Request::new(api.resource_url());
    let request = if K::metadata_api() { resource.list_metadata(params) } else { resource.list(params) };
    let client = api.clone().into_client();
    let mut body = pin!(client.request_stream(request.map_err(Error::BuildRequest)?).await?);
    let mut page = PageDecoder::default();
    loop {
        let chunk = body.fill_buf().await.map_err(|error| ApiServerError::Other(root_cause(&error)))?;
        if chunk.is_empty() {
            return Ok(page.finish().map_err(Error::SerdeError)?);
        }
        let length = chunk.len();
        page.feed(chunk, handle).map_err(Error::SerdeError)?;
        body.consume_unpin(length);
        // The Lease is renewed in this same tokio task, and a fast API server may never make this loop wait.
        tokio::task::coop::consume_budget().await;
    }
}

/// A `PageDecoder` finds where each item of a page begins and ends, and leaves the parsing to serde. The items are the
/// elements of the only array among the page's own fields.
#[derive(Default)]
struct PageDecoder {
    position: Position,
    /// This many objects and arrays are open, counting the page itself.
    depth: usize,
    is_in_array_field: bool,
    /// These are the bytes so far of the item that is arriving.
    item: Vec<u8>,
    /// This is the page so far, with `0` in place of each item.
    outline: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum Position {
    #[default]
    OutsideString,
    InString,
    AfterBackslash,
}

impl PageDecoder {
    /// Takes the next bytes of the page, and passes each item that they complete to `handle`.
    fn feed<K: DeserializeOwned>(&mut self, bytes: &[u8], handle: &mut impl FnMut(K)) -> serde_json::Result<()> {
        for &byte in bytes {
            let was_in_item = self.is_in_item();
            self.advance(byte);
            if self.is_in_item() {
                self.item.push(byte);
            } else if was_in_item {
                self.item.push(byte);
                handle(serde_json::from_slice(&self.item)?);
                self.item.clear();
                self.outline.push(b'0');
            } else {
                self.outline.push(byte);
            }
        }
        Ok(())
    }

    /// Returns the page's metadata. Fails if the page is incomplete.
    fn finish(self) -> serde_json::Result<ListMeta> {
        #[derive(Deserialize)]
        struct Outline {
            metadata: ListMeta,
        }
        Ok(serde_json::from_slice::<Outline>(&self.outline)?.metadata)
    }

    fn is_in_item(&self) -> bool {
        self.is_in_array_field && self.depth > 2
    }

    fn advance(&mut self, byte: u8) {
        match (self.position, byte) {
            (Position::OutsideString, b'"') | (Position::AfterBackslash, _) => self.position = Position::InString,
            (Position::InString, b'"') => self.position = Position::OutsideString,
            (Position::InString, b'\\') => self.position = Position::AfterBackslash,
            (Position::OutsideString, b'{' | b'[') => {
                self.depth += 1;
                if self.depth == 2 {
                    self.is_in_array_field = byte == b'[';
                }
            }
            (Position::OutsideString, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn items() -> Vec<Value> {
        vec![json!({"a": "}]\\", "b": [{"items": [{}]}]}), json!({}), json!({"\"{": "é\\\"["})]
    }

    #[test]
    fn items_are_decoded_one_at_a_time_wherever_the_chunks_end() {
        let page = json!({"items": items(), "metadata": {"continue": "]}", "other": {"list": [{}]}}, "kind": "List"});
        let text = serde_json::to_vec_pretty(&page).unwrap();
        for chunk_size in 1..=text.len() {
            let mut decoder = PageDecoder::default();
            let mut decoded: Vec<Value> = Vec::new();
            for chunk in text.chunks(chunk_size) {
                decoder.feed(chunk, &mut |item| decoded.push(item)).unwrap();
            }
            assert_eq!(decoded, items());
            assert!(decoder.item.is_empty() && decoder.outline.len() < text.len());
            assert_eq!(decoder.finish().unwrap().continue_.as_deref(), Some("]}"));
        }
    }

    #[test]
    fn a_page_that_is_cut_short_is_an_error() {
        let text = format!(r#"{{"metadata":{{"resourceVersion":"1"}},"items":{}}}"#, json!(items()));
        for length in 0..text.len() {
            let mut decoder = PageDecoder::default();
            decoder.feed(&text.as_bytes()[..length], &mut |_: Value| ()).unwrap();
            assert!(decoder.finish().is_err(), "{length}");
        }
    }
}
