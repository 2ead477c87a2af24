//! This file is a small HTTP/1 server. The operator serves its health probes and metrics with it, and `glhook relay`
//! also receives through it the webhook deliveries that it forwards.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use futures::future::OptionFuture;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

/// An HTTP client has this long to send the headers of a request. The server of `glhook relay` allows the same time
/// again for the body.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// While this many connections are open, the server accepts no new ones. A handler that waits for long must take on
/// fewer requests than this, so that probes always find room.
pub const MAX_CONNECTIONS: usize = 800;
/// While the server is full, a client that has not sent its headers within this time gives way to the next one.
const READ_TIMEOUT_WHEN_FULL: Duration = Duration::from_millis(500);
/// This is the size of each connection's buffer, which also limits the headers of a request.
const BUFFER_BYTES: usize = 16 << 10;
/// At shutdown, the server waits at most this long for the requests in progress to finish.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<Full<Bytes>>;

/// Parses an address to listen on. Besides an IP address with a port, it accepts `:8080` and `localhost:8080`, as the
/// flags of Go programs do.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let with_host = match text.trim().split_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text.trim().into(),
    };
    with_host
        .parse()
        .map_err(|_| "must be an IP address and a port, such as 127.0.0.1:8080, or :8080 for every address")
}

/// Returns a plain-text response, and adds a line break to the end of its body.
pub fn text(status: StatusCode, body: impl Into<String>) -> Response {
    let mut response = Response::new((body.into() + "\n").into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}

/// Returns the response for `/metrics`, in the OpenMetrics text format.
pub fn metrics(registry: &Registry) -> Response {
    let mut body = String::new();
    if prometheus_client::encoding::text::encode(&mut body, registry).is_err() {
        return text(StatusCode::INTERNAL_SERVER_ERROR, "cannot encode the metrics");
    }
    let mut response = Response::new(body.into());
    let format = HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, format);
    response
}

/// Binds a TCP listener. `flag` is the command-line flag that sets the address, which the error tells the user to
/// change.
pub async fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}; choose another with {flag}"))
}

/// A `NewConnection` is a connection whose request may have yet to arrive.
struct NewConnection {
    accepted_at: Instant,
    has_request: Arc<AtomicBool>,
    task: AbortHandle,
}

impl NewConnection {
    fn is_waiting(&self) -> bool {
        !self.has_request.load(Ordering::Relaxed) && !self.task.is_finished()
    }

    /// Closes the connection if its request has not arrived after [`READ_TIMEOUT_WHEN_FULL`], and returns whether
    /// it did.
    async fn give_way(&self) -> bool {
        sleep_until(self.accepted_at + READ_TIMEOUT_WHEN_FULL).await;
        let is_waiting = self.is_waiting();
        if is_waiting {
            self.task.abort();
        }
        is_waiting
    }
}

/// Answers each request with `handle` until `stop` resolves, and then waits a limited time for the requests in
/// progress.
pub async fn serve<F>(listener: TcpListener, stop: impl Future, handle: impl Fn(Request) -> F + Clone + Send + 'static)
where
    F: Future<Output = Response> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let mut stop = pin!(stop);
    let mut waiting = VecDeque::new();
    loop {
        waiting.retain(NewConnection::is_waiting);
        let is_full = connections.len() >= MAX_CONNECTIONS;
        let accepted = tokio::select! {
            accepted = listener.accept(), if !is_full => accepted,
            Some(is_closing) = OptionFuture::from(waiting.front().map(NewConnection::give_way)), if is_full => {
                if is_closing {
                    connections.join_next().await;
                }
                waiting.pop_front();
                continue;
            }
            Some(_) = connections.join_next() => continue,
            _ = &mut stop => break,
        };
        let Ok((stream, _)) = accepted else {
            // When accepting a connection fails, the process has most likely run out of file descriptors. The pause
            // keeps the loop from spinning until some are free again.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let handle = handle.clone();
        let has_request = Arc::new(AtomicBool::new(false));
        let request_flag = has_request.clone();
        let service = hyper::service::service_fn(move |request| {
            request_flag.store(true, Ordering::Relaxed);
            let response = handle(request);
            async { Ok::<_, Infallible>(response.await) }
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(READ_TIMEOUT).keep_alive(false).max_buf_size(BUFFER_BYTES);
        let task = connections.spawn(http.serve_connection(TokioIo::new(stream), service));
        waiting.push_back(NewConnection { accepted_at: Instant::now(), has_request, task });
    }
    drop(listener);
    let all_finished = async { while connections.join_next().await.is_some() {} };
    let _ = tokio::time::timeout(DRAIN_TIMEOUT, all_finished).await;
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_address_may_lack_its_host() {
        for (text, expected) in [(":8080", "0.0.0.0:8080"), ("localhost:80", "127.0.0.1:80"), ("[::1]:80", "[::1]:80")]
        {
            assert_eq!(super::address(text).unwrap().to_string(), expected);
        }
        assert!(super::address("8080").is_err());
    }
}
