//! The HTTP transport below the GitLab client, which sends one request and returns one complete reply. It is a trait so
//! that the simulation tests can replace the network.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use reqwest::header::HeaderMap;
use reqwest::{Method, StatusCode};

use super::tls::{Tls, TlsError};
use crate::sanitize_text::root_cause;

/// A larger reply than this is refused. The limit is high because a page of the delivery log has 20 entries, each of
/// which can hold a megabyte of payload.
const MAX_REPLY_BYTES: usize = 32 << 20;

pub struct Request {
    pub method: Method,
    pub url: String,
    pub headers: HeaderMap,
    pub body: Option<Vec<u8>>,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// A `TransportError` is the reason why a request got no reply. Its text has not been redacted, and may quote a secret.
pub enum TransportError {
    /// No connection was made, so the request did not reach the server.
    NotConnected(String),
    /// The TLS handshake failed, so the request did not reach the server.
    Tls(TlsError),
    /// The request failed after the connection was made, so it may have reached the server.
    Broken(String),
    TooLarge(String),
}

/// A `Transport` sends HTTP requests. It must not follow redirects or repeat a request. The caller enforces the
/// timeout.
pub trait Transport: Send + Sync {
    fn send(&self, request: Request) -> BoxFuture<'_, Result<Reply, TransportError>>;
}

/// A `Connector` creates a transport with the given TLS settings, or fails with a message for the user.
pub type Connector = Arc<dyn Fn(&Tls) -> Result<Box<dyn Transport>, String> + Send + Sync>;

/// Returns the function that creates HTTP transports for the real network. They take HTTP and SOCKS proxies from the
/// variables `HTTPS_PROXY`, `HTTP_PROXY`, `ALL_PROXY` and `NO_PROXY`.
pub fn network(request_timeout: Duration) -> Connector {
    Arc::new(move |tls| {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("glhook/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(request_timeout / 3)
            .tls_backend_preconfigured(tls.config()?);
        let client = builder.build().map_err(|error| format!("cannot set up TLS: {}", root_cause(&error)))?;
        Ok(Box::new(client))
    })
}

impl Transport for reqwest::Client {
    fn send(&self, Request { method, url, headers, body }: Request) -> BoxFuture<'_, Result<Reply, TransportError>> {
        let mut request = self.request(method, url).headers(headers);
        if let Some(body) = body {
            request = request.body(body);
        }
        read(request).boxed()
    }
}

async fn read(request: reqwest::RequestBuilder) -> Result<Reply, TransportError> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(TransportError::TooLarge(format!("the reply is over {} MiB", MAX_REPLY_BYTES >> 20)));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply { status: response.status(), headers: std::mem::take(response.headers_mut()), body })
}

impl From<reqwest::Error> for TransportError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect()
            && let Some(error) = TlsError::find_in(&error)
        {
            return Self::Tls(error);
        }
        let error = error.without_url();
        let cause = root_cause(&error);
        if error.is_connect() || error.is_builder() { Self::NotConnected(cause) } else { Self::Broken(cause) }
    }
}
