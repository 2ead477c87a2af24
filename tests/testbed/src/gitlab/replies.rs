//! GitLab's error bodies and its offset paging.

use serde_json::{Value, json};

use super::{Reply, Request};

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

/// The page of `items` that `request` asks for.
pub fn page<T>(base_url: &str, request: &Request, items: Vec<T>, render: impl Fn(T) -> Value) -> Reply {
    let number = |name| request.query(name).and_then(|text| text.parse::<usize>().ok()).filter(|n| *n > 0);
    let (page, size) = (number("page").unwrap_or(1), number("per_page").unwrap_or(20).min(100));
    let (total, pages) = (items.len(), items.len().div_ceil(size).max(1));
    let body = items.into_iter().skip((page - 1).saturating_mul(size)).take(size).map(render).collect();
    let (next, previous) = ((page < pages).then(|| page + 1), (page > 1).then(|| page - 1));
    let links = [("prev", previous), ("next", next), ("first", Some(1)), ("last", Some(pages))].into_iter().filter_map(
        |(rel, page)| Some(format!("<{base_url}{}?page={}&per_page={size}>; rel=\"{rel}\"", request.path(), page?)),
    );
    let or_empty = |page: Option<usize>| page.map(|page| page.to_string()).unwrap_or_default();
    Reply::json(200, body)
        .header("X-Page", page)
        .header("X-Per-Page", size)
        .header("X-Next-Page", or_empty(next))
        .header("X-Prev-Page", or_empty(previous))
        .header("X-Total", total)
        .header("X-Total-Pages", pages)
        .header("Link", links.collect::<Vec<_>>().join(", "))
}
