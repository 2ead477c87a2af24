//! The simulated network delivers a replica's requests to a server, and applies latency and injected faults to them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{BoxStream, Stream, StreamExt};
use http_body_util::StreamBody;
use hyper::HeaderMap;
use hyper::body::{Bytes, Frame};
use testbed::api_server::Call;
use testbed::gitlab::{Reply, Request};
use tokio::time::{Instant, sleep};

use super::faults::{Fault, LATEST_COMMIT, up_to};
use super::process::Process;
use super::test_env::ADDRESSES;
use crate::gitlab::transport;

const LATENCY: Duration = Duration::from_millis(40);
const SLOWEST: Duration = Duration::from_secs(4);

/// `Broken` is the error for a connection that was reset before the reply arrived.
pub struct Broken;

/// Delivers a request by running `serve` in a task of its own, which outlives a caller that dies. The argument of
/// `serve` says whether the request was delayed. For `Fault::Refused`, the caller must make `serve` return the error.
pub async fn deliver<Served>(
    process: &Arc<Process>,
    fault: Option<Fault>,
    serve: impl FnOnce(bool) -> Served + Send + 'static,
) -> Result<Reply, Broken>
where
    Served: Future<Output = Reply> + Send + 'static,
{
    if fault == Some(Fault::CrashBefore) {
        process.kill();
    }
    if process.is_dead() || fault == Some(Fault::Swallowed) {
        return std::future::pending().await;
    }
    if fault == Some(Fault::Dropped) {
        return Err(Broken);
    }
    let (delay, is_late) = match fault {
        Some(Fault::Late | Fault::CrashDuring) => (up_to(LATEST_COMMIT), true),
        Some(Fault::Slow) => (up_to(SLOWEST), true),
        _ => (up_to(LATENCY), false),
    };
    let served = tokio::spawn(async move {
        sleep(delay).await;
        serve(is_late).await
    });
    if fault == Some(Fault::CrashDuring) {
        process.kill();
    }
    if fault == Some(Fault::Late) {
        return Err(Broken);
    }
    let reply = served.await.expect("the servers do not panic");
    sleep(up_to(LATENCY)).await;
    if fault == Some(Fault::ReplyLost) { Err(Broken) } else { Ok(reply) }
}

fn request(method: &hyper::Method, target: &str, headers: &HeaderMap, body: &[u8]) -> Request {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let headers = headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect();
    Request { method: method.to_string(), target: target.into(), headers, body: text(body) }
}

fn headers(reply: &Reply) -> HeaderMap {
    reply.headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// Converts the operator's request for the simulated GitLab, and returns it with the address that it was sent to.
pub fn gitlab_request(sent: transport::Request) -> (String, Request) {
    let (address, target) = sent.url.split_at(ADDRESSES[0].len());
    (address.into(), request(&sent.method, target, &sent.headers, &sent.body.unwrap_or_default()))
}

pub fn gitlab_reply(reply: Reply) -> transport::Reply {
    transport::Reply { status: reply.status.try_into().unwrap(), headers: headers(&reply), body: reply.body.into() }
}

pub async fn api_call(sent: hyper::Request<kube::client::Body>) -> Call {
    let (head, body) = sent.into_parts();
    request(&head.method, &head.uri.to_string(), &head.headers, &body.collect_bytes().await.unwrap()).into()
}

pub type Response = hyper::Response<StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>>;

/// Builds a streaming response with the status and headers of `reply`, and with `body` as its body.
pub fn response(reply: &Reply, body: impl Stream<Item = String> + Send + 'static) -> Response {
    let mut response = hyper::Response::new(StreamBody::new(body.map(|text| Ok(Frame::data(text.into()))).boxed()));
    *response.status_mut() = reply.status.try_into().unwrap();
    *response.headers_mut() = headers(reply);
    response
}

pub fn end_of_watch(call: &Call) -> Instant {
    let seconds = call.request.query("timeoutSeconds").and_then(|seconds| seconds.parse().ok());
    Instant::now() + Duration::from_secs(seconds.unwrap_or(300))
}

/// Returns the text that names the injected fault at the end of a line of the history.
pub fn fault_suffix(fault: Option<Fault>) -> String {
    fault.map(|fault| format!(" [{fault:?}]")).unwrap_or_default()
}
