//! GitLab's error bodies and its offset paging.

use std::fmt::Display;

use serde_json::{Value, json};

use super::{Reply, Request};

/// GitLab tells no totals for a list that is longer.
const MAX_COUNTED: usize = 10_000;

pub fn error(status: u16, text: impl Into<Value>) -> Reply {
    Reply::json(status, json!({"error": text.into()}))
}

pub fn message(status: u16, text: impl Into<Value>) -> Reply {
    Reply::json(status, json!({"message": text.into()}))
}

/// GitLab escapes the text, and passes on unchanged the bytes that are not UTF-8.
pub fn raw_message(status: u16, text: &[u8]) -> Reply {
    let mut body = br#"{"message":""#.to_vec();
    for chunk in text.utf8_chunks() {
        let quoted = json!(chunk.valid()).to_string();
        body.extend(&quoted.as_bytes()[1..quoted.len() - 1]);
        body.extend(chunk.invalid());
    }
    body.extend(br#""}"#);
    Reply::bytes(status, &body).header("Content-Type", "application/json")
}

pub fn no_route() -> Reply {
    error(404, "404 Not Found")
}

pub fn no_record() -> Reply {
    message(404, "404 Not found")
}

pub fn crash() -> Reply {
    message(500, "500 Internal Server Error")
}

pub fn forbidden() -> Reply {
    message(403, "403 Forbidden")
}

pub fn not_found(what: &str) -> Reply {
    message(404, format!("404 {what} Not Found"))
}

pub fn invalid_record(attribute: &str, complaint: &str) -> Reply {
    message(400, json!({attribute: [complaint]}))
}

pub fn no_content() -> Reply {
    Reply::text(204, "")
}

pub fn json_text(status: u16, body: String) -> Reply {
    Reply::text(status, body).header("Content-Type", "application/json")
}

/// Each item displays as JSON.
pub fn json_list(items: impl Iterator<Item = impl Display>) -> Reply {
    json_text(200, format!("[{}]", Vec::from_iter(items.map(|item| item.to_string())).join(",")))
}

fn positive_number(request: &Request, name: &str) -> Option<usize> {
    request.query(name)?.parse().ok().filter(|number| *number > 0)
}

pub fn page_size(request: &Request) -> usize {
    positive_number(request, "per_page").unwrap_or(20).min(100)
}

/// Returns one entry of a `Link` header: the request's own URL, with another value for one parameter.
pub fn link(base_url: &str, request: &Request, relation: &str, parameter: &str, value: impl Display) -> String {
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    let others = query.split_terminator('&').filter(|pair| pair.split('=').next() != Some(parameter));
    let others = String::from_iter(others.flat_map(|pair| ["&", pair]));
    format!("<{base_url}{path}?{parameter}={value}{others}>; rel=\"{relation}\"")
}

/// The page of `items` that `request` asks for.
pub fn page<T, Json: Display>(base_url: &str, request: &Request, items: Vec<T>, render: impl Fn(T) -> Json) -> Reply {
    let (page, size) = (positive_number(request, "page").unwrap_or(1), page_size(request));
    let (total, pages) = (items.len(), items.len().div_ceil(size).max(1));
    let (next, previous) = ((page < pages).then(|| page + 1), (page > 1).then(|| page - 1));
    let last = (total <= MAX_COUNTED).then_some(pages);
    let links = [("prev", previous), ("next", next), ("first", Some(1)), ("last", last)];
    let links = links.into_iter().filter_map(|(relation, page)| Some(link(base_url, request, relation, "page", page?)));
    let or_empty = |page: Option<usize>| page.map(|page| page.to_string()).unwrap_or_default();
    let reply = json_list(items.into_iter().skip((page - 1).saturating_mul(size)).take(size).map(render))
        .header("X-Page", page)
        .header("X-Per-Page", size)
        .header("X-Next-Page", or_empty(next))
        .header("X-Prev-Page", or_empty(previous))
        .header("Link", Vec::from_iter(links).join(", "));
    if last.is_some() { reply.header("X-Total", total).header("X-Total-Pages", pages) } else { reply }
}
