//! The requests of one delivery, redirects included. They go to loopback only.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use reqwest::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONNECTION, CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue, LOCATION,
    TRANSFER_ENCODING,
};
use url::Url;

use super::ruby_uri;
use crate::gitlab::Hook;
use crate::gitlab::hook::Pairs;
use crate::gitlab::url_blocker::{UNRESOLVED, UrlBlocker, is_loopback, resolves};

const MAX_REQUESTS: usize = 5;

/// Where deliveries go.
pub enum Receivers {
    OnLoopback(LazyLock<reqwest::Client>),
    /// Gives the status that a hook's receiver answers with.
    InProcess(Box<dyn Fn(&Hook) -> u16 + Send + Sync>),
}

/// The receiver's last.
#[derive(Default)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub enum Failure {
    /// It is logged as an internal error.
    Handled(String),
    /// An exception that GitLab does not catch, so nothing is logged or counted.
    Crash,
}

impl From<&str> for Failure {
    fn from(text: &str) -> Self {
        Self::Handled(text.into())
    }
}

impl Receivers {
    pub fn on_loopback() -> Self {
        Self::OnLoopback(LazyLock::new(|| {
            let client = crate::http_client_builder().http1_title_case_headers().pool_max_idle_per_host(0);
            client.build().expect("a client with no roots to load")
        }))
    }

    /// Of headers whose names differ only in case, the last wins.
    pub async fn post(
        &self,
        hook: &Hook,
        headers: &Pairs,
        body: &str,
        blocker: &UrlBlocker,
    ) -> Result<Answer, Failure> {
        let destination = hook.effective_url().unwrap_or_default();
        ruby_uri::check(&destination).map_err(Failure::Handled)?;
        blocker.check(&destination).map_err(blocked)?;
        let http = match self {
            Self::OnLoopback(http) => http,
            Self::InProcess(answer) => return Ok(Answer { status: answer(hook), ..Answer::default() }),
        };
        let first: Url = destination.parse().map_err(|_| "bad URI")?;
        let (mut url, mut method, headers) = (first.clone(), Method::POST, for_the_wire(headers));
        for _ in 0..MAX_REQUESTS {
            blocker.check(url.as_str()).map_err(blocked)?;
            if !is_loopback(&url) {
                return Err(blocked(if resolves(&url) {
                    "the simulator delivers to loopback only"
                } else {
                    UNRESOLVED
                }));
            }
            let _ = (url.set_username(""), url.set_password(None));
            let mut headers = headers.clone();
            if let Some(credentials) = basic_credentials(&first).filter(|_| url.host() == first.host()) {
                headers.insert(AUTHORIZATION, credentials);
            }
            let request = http.request(method.clone(), url.clone()).headers(headers);
            let request = if method == Method::POST { request.body(body.to_owned()) } else { request };
            let response = request.send().await.map_err(|error| {
                if error.is_timeout() {
                    "Net::ReadTimeout with #<TCPSocket:(closed)>"
                } else {
                    "Failed to open TCP connection"
                }
            })?;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            match &Vec::from_iter(headers.get_all(LOCATION))[..] {
                [location] if is_redirect(status) => url = follow(&url, location).ok_or("bad URI")?,
                [_, _, ..] if is_redirect(status) => return Err(Failure::Crash),
                _ => {
                    return Ok(Answer {
                        status,
                        body: response.bytes().await.map_err(|_| "end of file reached")?.into(),
                        headers,
                    });
                }
            }
            if ![307, 308].contains(&status) {
                method = Method::GET;
            }
        }
        Err("Redirection too deep".into())
    }
}

fn blocked(reason: &str) -> Failure {
    Failure::Handled(format!("URL is blocked: {reason}"))
}

fn is_redirect(status: u16) -> bool {
    (300..400).contains(&status) && status != 304
}

/// Ruby takes none of the characters that a browser would encode.
fn follow(from: &Url, location: &HeaderValue) -> Option<Url> {
    let location =
        location.to_str().ok().filter(|text| !text.contains([' ', '"', '<', '>', '\\', '^', '{', '|', '}']))?;
    from.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

fn for_the_wire(headers: &Pairs) -> HeaderMap {
    // Ruby's HTTP client adds these two.
    let mut sent = HeaderMap::from_iter([
        (ACCEPT_ENCODING, HeaderValue::from_static("gzip;q=1.0,deflate;q=0.6,identity;q=0.3")),
        (CONNECTION, HeaderValue::from_static("close")),
    ]);
    for (name, value) in headers {
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), HeaderValue::from_bytes(value.as_bytes())) {
            sent.insert(name, value);
        }
    }
    sent.remove(CONTENT_LENGTH);
    sent.remove(TRANSFER_ENCODING);
    sent
}

fn basic_credentials(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let joined = format!("{}:{}", url.username(), url.password().unwrap_or_default()).replace('+', " ");
    let decoded = Vec::from_iter(percent_encoding::percent_decode_str(&joined));
    format!("Basic {}", BASE64_STANDARD.encode(decoded)).parse().ok()
}
