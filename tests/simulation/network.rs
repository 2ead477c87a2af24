//! The calls of one replica on their way to a server, where faults meet them.

use std::sync::Arc;
use std::time::Duration;

use hyper::HeaderMap;
use testbed::gitlab::{Reply, Request};
use tokio::time::sleep;

use super::faults::{Fault, LATEST_COMMIT, up_to};
use super::process::Process;

const LATENCY: Duration = Duration::from_millis(40);
const SLOWEST: Duration = Duration::from_secs(4);

/// The connection broke.
pub struct Broken;

/// Has `serve` run in a task of its own, which outlives a caller that dies. It is told whether it runs late.
/// A refusal is the caller's to make up.
pub async fn carry<Served>(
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

pub fn request(method: &hyper::Method, target: &str, headers: &HeaderMap, body: &[u8]) -> Request {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let headers = headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect();
    Request { method: method.to_string(), target: target.into(), headers, body: text(body) }
}

pub fn headers(reply: &Reply) -> HeaderMap {
    reply.headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// The end of a line of history.
pub fn remark(fault: Option<Fault>) -> String {
    fault.map(|fault| format!(" [{fault:?}]")).unwrap_or_default()
}
