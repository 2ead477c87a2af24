//! The limit on how many sockets the whole process keeps open to GitLabs between requests.
//!
//! Each transport has a pool of its own for each host, so the idle sockets would grow with the number of connections.
//! reqwest can neither limit their sum nor tell it. So they are counted here, and a request that would add one to too
//! many is sent with `Connection: close`. No request ever waits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use reqwest::header::{CONNECTION, HeaderValue};
use tokio::time::Instant;
use url::{Origin, Url};

use super::transport::{Reply, Request, Transport, TransportError};

/// No new socket is kept open while this many are idle. So the open sockets are never more than this number and the
/// most requests that were in flight at once.
const MOST_IDLE_SOCKETS: usize = 64;
/// reqwest closes a socket that has been idle for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

/// A `SocketPool` identifies the sockets that can stand in for each other.
#[derive(PartialEq)]
struct SocketPool {
    tls_digest: [u8; 32],
    origin: Option<Origin>,
}

/// `IdleSockets` lists the idle sockets of all transports, each with the time of its last use, oldest first.
#[derive(Default)]
pub(super) struct IdleSockets(Mutex<VecDeque<(SocketPool, Instant)>>);

impl IdleSockets {
    /// Counts a request that is about to be sent, and returns whether its socket may stay open afterwards.
    fn begin_request(&self, pool: &SocketPool, now: Instant) -> bool {
        let mut idle = self.0.lock();
        while idle.front().is_some_and(|(_, used_at)| now - *used_at >= IDLE_TIMEOUT) {
            idle.pop_front();
        }
        // As in reqwest, a request takes the socket that was used last.
        match idle.iter().rposition(|(idle_pool, _)| idle_pool == pool) {
            Some(index) => {
                idle.remove(index);
                true
            }
            None => idle.len() < MOST_IDLE_SOCKETS,
        }
    }

    fn keep(&self, pool: SocketPool, now: Instant) {
        self.0.lock().push_back((pool, now));
    }
}

/// A `CountedTransport` is a transport whose sockets count towards the limit.
pub(super) struct CountedTransport {
    pub transport: Box<dyn Transport>,
    /// This is the hash of the transport's TLS settings.
    pub tls_digest: [u8; 32],
    pub idle_sockets: Arc<IdleSockets>,
}

impl Transport for CountedTransport {
    fn send(&self, mut request: Request) -> BoxFuture<'_, Result<Reply, TransportError>> {
        let origin = Url::parse(&request.url).ok().map(|url| url.origin());
        let pool = SocketPool { tls_digest: self.tls_digest, origin };
        let stays_open = self.idle_sockets.begin_request(&pool, Instant::now());
        if !stays_open {
            request.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let exchange = async move {
            let mut reply = self.transport.send(request).await?;
            if stays_open {
                // The socket is idle once the body has been read to its end, and is closed if the body is abandoned.
                let idle_sockets = self.idle_sockets.clone();
                let at_end = stream::once(async move { idle_sockets.keep(pool, Instant::now()) });
                reply.body.chunks = reply.body.chunks.chain(at_end.flat_map(|()| stream::empty())).boxed();
            }
            Ok(reply)
        };
        exchange.boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_sockets_are_closed_while_many_are_idle_and_those_in_use_stay_open() {
        let sockets = IdleSockets::default();
        let start = Instant::now();
        let stays_open = |number: u8, seconds| {
            let pool = SocketPool { tls_digest: [number; 32], origin: None };
            let now = start + Duration::from_secs(seconds);
            let stays_open = sockets.begin_request(&pool, now);
            if stays_open {
                sockets.keep(pool, now);
            }
            stays_open
        };
        assert_eq!((0..=255).filter(|number| stays_open(*number, 0)).count(), MOST_IDLE_SOCKETS);
        assert!(stays_open(0, 60));
        assert!(!stays_open(255, 60));
        assert!(stays_open(255, 90));
        assert_eq!(sockets.0.lock().len(), 2);
    }
}
