//! The HTTP transport below the GitLab client, which sends one request and returns its reply as a stream. It is a trait
//! so that the simulation tests can replace the network.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use hyper::body::Bytes;
use reqwest::header::HeaderMap;
use reqwest::{Method, StatusCode};

use super::tls::{Tls, TlsError};
use crate::sanitize_text::root_cause;

pub struct Request {
    pub method: Method,
    pub url: String,
    pub headers: HeaderMap,
    pub body: Option<Vec<u8>>,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
}

/// A `Body` is the body of a reply, which may have yet to arrive. Dropping it abandons the rest.
pub struct Body {
    /// This is the length that the reply announces, if it does.
    pub length: Option<usize>,
    pub chunks: BoxStream<'static, Result<Bytes, TransportError>>,
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Self { length: Some(text.len()), chunks: stream::iter([Ok(text.into())]).boxed() }
    }
}

/// A `TransportError` is the reason why a request got no reply. Its text has not been redacted, and may quote a secret.
pub enum TransportError {
    /// No connection was made, so the request did not reach the server.
    NotConnected(String),
    /// The TLS handshake failed, so the request did not reach the server.
    Tls(TlsError),
    /// The request failed after the connection was made, so it may have reached the server.
    Broken(String),
}

/// A `Transport` sends HTTP requests. It must not follow redirects or repeat a request. The caller enforces the
/// timeout and the limits on size.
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
        open(request).boxed()
    }
}

async fn open(request: reqwest::RequestBuilder) -> Result<Reply, TransportError> {
    let mut response = request.send().await?;
    let status = response.status();
    let headers = std::mem::take(response.headers_mut());
    let length = response.content_length().map(|length| length.try_into().unwrap_or(usize::MAX));
    let chunks = stream::try_unfold(response, |mut response| async move {
        let chunk = response.chunk().await?;
        Ok::<_, TransportError>(chunk.map(|chunk| (chunk, response)))
    });
    Ok(Reply { status, headers, body: Body { length, chunks: chunks.boxed() } })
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
