//! A loopback HTTP server that can drop a connection in place of a reply.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

/// A request as it arrived.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// Path and query, still percent-encoded.
    pub target: String,
    /// Names are in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(&name.to_lowercase()).map(String::as_str)
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        self.queries(name).into_iter().next()
    }

    pub fn queries(&self, name: &str) -> Vec<String> {
        let (_, query) = self.target.split_once('?').unwrap_or_default();
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.filter(|(key, _)| key == name).map(|(_, value)| value.into_owned()).collect()
    }

    /// The body as JSON; null when it is not.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    /// The body as text, in which bytes that are not UTF-8 are replaced.
    pub body: String,
    /// The body as it is sent, if it is not UTF-8.
    raw_body: Option<Vec<u8>>,
}

impl Reply {
    pub fn text(status: u16, body: impl Into<String>) -> Self {
        Self { status, headers: Vec::new(), body: body.into(), raw_body: None }
    }

    /// Makes a reply whose body need not be UTF-8.
    pub fn bytes(status: u16, body: &[u8]) -> Self {
        let raw_body = str::from_utf8(body).is_err().then(|| body.to_vec());
        Self { raw_body, ..Self::text(status, String::from_utf8_lossy(body)) }
    }

    /// Returns the body as it is sent.
    pub fn into_bytes(self) -> Vec<u8> {
        self.raw_body.unwrap_or_else(|| self.body.into_bytes())
    }

    pub fn json(status: u16, body: Value) -> Self {
        Self::text(status, body.to_string()).header("Content-Type", "application/json")
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

/// Serves until dropped.
pub struct Server {
    pub url: String,
    accepting: JoinHandle<()>,
}

impl Server {
    /// `handle` runs to its end even if the client hangs up, as a Rails request
    /// does. `None` from it closes the connection with no reply.
    pub async fn start<F>(
        port: u16,
        tls: Option<TlsAcceptor>,
        handle: impl Fn(Request) -> F + Send + Sync + 'static,
    ) -> io::Result<Self>
    where
        F: Future<Output = Option<Reply>> + Send + 'static,
    {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr()?);
        let handle = Arc::new(handle);
        let service = hyper::service::service_fn(move |request| {
            let handle = handle.clone();
            async move {
                let reply = tokio::spawn(handle(read(request).await?)).await?;
                write(reply.ok_or_else(|| io::Error::other("dropped on purpose"))?)
            }
        });
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                let (service, tls) = (service.clone(), tls.clone());
                connections.spawn(async move {
                    stream.set_nodelay(true)?;
                    let http = hyper::server::conn::http1::Builder::new();
                    match tls {
                        Some(tls) => http.serve_connection(TokioIo::new(tls.accept(stream).await?), service).await,
                        None => http.serve_connection(TokioIo::new(stream), service).await,
                    }
                    .map_err(io::Error::other)
                });
            }
        });
        Ok(Self { url, accepting })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn read(request: hyper::Request<Incoming>) -> io::Result<Request> {
    let (head, body) = request.into_parts();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(Request {
        method: head.method.to_string(),
        target: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
        headers: head.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect(),
        body: text(&body.collect().await.map_err(io::Error::other)?.to_bytes()),
    })
}

fn write(reply: Reply) -> io::Result<hyper::Response<Full<Bytes>>> {
    let mut response = hyper::Response::builder().status(reply.status);
    for (name, value) in &reply.headers {
        response = response.header(*name, value);
    }
    response.body(reply.into_bytes().into()).map_err(io::Error::other)
}
