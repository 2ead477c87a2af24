//! This file is the HTTP server of `glhook relay`, which translates another Git service's webhook deliveries into
//! GitLab's format. It authenticates each request by the secret in its path, reads the delivery, has it forwarded, and
//! counts the result in a metric. It also serves the health checks and the metrics.

use std::sync::Arc;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, SemaphorePermit};
use tracing::{info, warn};

use super::forward::{EncodedDelivery, Forwarder};
use super::naver_cloud_payloads::{Delivery, Event};
use super::options::Options;
use super::translate;
use crate::daemon::Stop;
use crate::http_server::{self, Request, Response};
use crate::sanitize_text::{clipped, printable};

/// The limit on a request's body is four times the most that Naver Cloud's Git service SourceCommit sends, which leaves
/// room for form encoding.
const MAX_BODY_BYTES: u64 = 256 << 10;
/// A request body over [`MAX_BODY_BYTES`] is still read, and discarded, up to this size. If the relay stopped reading
/// at once, the sender would see a reset connection and not the 413 response.
const MAX_DRAINED_BYTES: u64 = 16 * MAX_BODY_BYTES;
/// `glhook relay` warns at start-up if the secret that senders must put in the URL path is shorter than this.
const MIN_SAFE_SECRET_BYTES: usize = 16;
/// At most this many deliveries are read or forwarded at a time.
const MAX_IN_PROGRESS: usize = 512;
/// Further deliveries wait unread, up to this many in all. That leaves the server some connections for probes.
const MAX_ADMITTED: usize = http_server::MAX_CONNECTIONS - 32;
/// The bodies of all deliveries in progress take at most this much memory together.
const MAX_HELD_BYTES: usize = 48 << 20;
const PATH_PREFIX: &str = "/sourcecommit";

struct Relay {
    /// The secret in a request's path is compared by its SHA-256 digest. All digests have the same length, so the time
    /// that a comparison takes does not reveal the length of the secret.
    secret_digest: [u8; 32],
    options: Options,
    forwarder: Forwarder,
    registry: Registry,
    deliveries: Family<[(&'static str, &'static str); 2], Counter>,
    admitted: Semaphore,
    in_progress: Semaphore,
    held_bytes: Semaphore,
}

/// A `Reply` is the relay's HTTP response to a webhook delivery, together with the labels under which the metric
/// `glhook_relay_deliveries` counts it.
struct Reply {
    event_type: &'static str,
    result: &'static str,
    status: StatusCode,
    body: String,
}

/// A `RequestError` says why an authenticated request is not taken as a delivery, and which HTTP status answers it.
struct RequestError {
    status: StatusCode,
    cause: String,
}

impl RequestError {
    fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into() }
    }

    fn full() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "too many deliveries are waiting for the receiver; try again later")
    }
}

/// Runs the HTTP server of `glhook relay` until `stop` resolves.
pub async fn run(options: Options, stop: Stop) -> anyhow::Result<()> {
    let mut registry = Registry::default();
    let deliveries = Family::default();
    registry.register("glhook_relay_deliveries", "Requests to the relay, by event type and result", deliveries.clone());
    let secret = options.secret()?;
    if secret.expose_secret().len() < MIN_SAFE_SECRET_BYTES {
        warn!("the secret is short enough to guess, and is all that guards the relay; use `openssl rand -hex 32`");
    }
    let secret_digest = Sha256::digest(secret.expose_secret()).into();
    let forwarder = Forwarder::new(options.forward_to.clone(), &options.token()?)?;
    let relay = Arc::new(Relay {
        secret_digest,
        options,
        forwarder,
        registry,
        deliveries,
        admitted: Semaphore::new(MAX_ADMITTED),
        in_progress: Semaphore::new(MAX_IN_PROGRESS),
        held_bytes: Semaphore::new(MAX_HELD_BYTES),
    });
    let listener = http_server::listen(relay.options.listen, "--listen").await?;
    info!(address = %listener.local_addr()?, "relaying");
    http_server::serve(listener, stop, move |request| relay.clone().respond(request)).await;
    Ok(())
}

impl Relay {
    /// Answers one HTTP request. The request's path must never be logged, because it holds the secret, or a mistyped
    /// secret that is nearly the real one.
    async fn respond(self: Arc<Self>, request: Request) -> Response {
        let reply = match request.uri().path() {
            "/healthz" | "/readyz" => return http_server::text(StatusCode::OK, "ok"),
            "/metrics" => return http_server::metrics(&self.registry),
            path if !self.has_secret(path) => refuse_unauthenticated(path),
            _ => self.relay(request).await.unwrap_or_else(|error| refuse(&error)),
        };
        self.deliveries.get_or_create(&[("type", reply.event_type), ("result", reply.result)]).inc();
        http_server::text(reply.status, reply.body)
    }

    /// Tells whether a request's path is `/sourcecommit/<secret>`, with or without a trailing slash. The comparison
    /// takes constant time.
    fn has_secret(&self, path: &str) -> bool {
        let given = path.strip_prefix(PATH_PREFIX).and_then(|rest| rest.strip_prefix('/')).unwrap_or_default();
        let is_secret = |text| Sha256::digest(Vec::from_iter(percent_decode_str(text)))[..].ct_eq(&self.secret_digest);
        // The secret in the request's path is compared both with and without its final slash, because a secret in
        // base64 can itself end in one.
        let without_slash = given.strip_suffix('/').unwrap_or(given);
        (is_secret(given) | is_secret(without_slash)).into()
    }

    /// Reads a webhook delivery, translates it into GitLab's format and sends it to the receiver.
    async fn relay(&self, request: Request) -> Result<Reply, RequestError> {
        if request.method() != Method::POST {
            return Err(RequestError::new(StatusCode::METHOD_NOT_ALLOWED, "use POST"));
        }
        let _admitted = self.admitted.try_acquire().map_err(|_| RequestError::full())?;
        let _in_progress = self.in_progress.acquire().await;

        let delivery = self.read_delivery(request.into_body()).await?;
        let event = delivery.event_type;
        let repository = clipped(&printable(&delivery.repository.name), 100);
        let reply = |result, status, body: &str| Reply { event_type: event, result, status, body: body.into() };
        let Some(encoded) = self.translate(delivery, &repository) else {
            return Ok(reply("acknowledged", StatusCode::OK, "acknowledged, not forwarded"));
        };
        let _held = self.hold(encoded.body.len())?;
        match self.forwarder.send(&encoded).await {
            Ok(()) => {
                info!(event, repository, "forwarded");
                Ok(reply("forwarded", StatusCode::OK, "forwarded"))
            }
            Err(cause) => {
                warn!(event, repository, cause, "cannot forward");
                Ok(reply("failed", StatusCode::BAD_GATEWAY, &cause))
            }
        }
    }

    /// Counts `bytes` against [`MAX_HELD_BYTES`] until the result is dropped, or fails if there is no room for them.
    fn hold(&self, bytes: usize) -> Result<SemaphorePermit<'_>, RequestError> {
        self.held_bytes.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).map_err(|_| RequestError::full())
    }

    async fn read_delivery(&self, body: Incoming) -> Result<Delivery, RequestError> {
        let longest = body.size_hint().upper().unwrap_or(MAX_BODY_BYTES).min(MAX_BODY_BYTES) as usize;
        let held = self.hold(longest);
        // A body for which there is no room is still read, so that the sender sees the response.
        let reading = read_body(body, if held.is_ok() { longest } else { 0 });
        let body = match tokio::time::timeout(http_server::READ_TIMEOUT, reading).await {
            Ok(body) => body?,
            Err(_) => return Err(RequestError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
        };
        let _held = held?;
        Delivery::parse(&body).map_err(|cause| RequestError::new(StatusCode::BAD_REQUEST, cause))
    }

    /// Translates a delivery into GitLab's format. It is only logged, and `None` is returned, if GitLab has no such
    /// event or if `--events` does not list the event.
    fn translate(&self, delivery: Delivery, repository: &str) -> Option<EncodedDelivery> {
        if let Some(translated) = translate::to_gitlab(&delivery, &self.options.default_branch)
            && self.options.events.contains(&translated.event)
        {
            return Some(translated.into());
        }
        let event = delivery.event_type;
        match delivery.event {
            Event::MalwareScan { infected } if infected > 0 => {
                warn!(event, repository, infected, "File Safer found infected files");
            }
            Event::WebhookDeleted => {
                warn!(event, repository, "the webhook was deleted in SourceCommit; no more deliveries will arrive");
            }
            _ => info!(event, repository, "acknowledged"),
        }
        None
    }
}

/// Answers a request without the right secret with a 404. A warning is logged only for a path under `/sourcecommit`,
/// where the likely cause is a webhook with a wrong URL.
fn refuse_unauthenticated(path: &str) -> Reply {
    if path.starts_with(PATH_PREFIX) {
        warn!(status = 404, "refused a delivery whose path does not end in the secret");
    }
    Reply { event_type: "unknown", result: "unauthenticated", status: StatusCode::NOT_FOUND, body: "not found".into() }
}

fn refuse(error: &RequestError) -> Reply {
    let cause = clipped(&printable(&error.cause), 300);
    warn!(status = error.status.as_u16(), cause, "refused a delivery");
    let result = if error.status.is_server_error() { "failed" } else { "refused" };
    Reply { event_type: "unknown", result, status: error.status, body: cause }
}

/// Reads a request's body, and returns at most `room` bytes of it. Fails with status 413 if it is longer than
/// [`MAX_BODY_BYTES`].
async fn read_body(mut body: Incoming, room: usize) -> Result<Vec<u8>, RequestError> {
    // A request's body is at least as long as the bytes received so far, plus those that its `Content-Length` says are
    // still to come.
    let known_size = |body: &Incoming, received: u64| body.size_hint().lower().saturating_add(received);
    let mut kept = Vec::with_capacity(room);
    let mut received = 0;
    while known_size(&body, received) <= MAX_DRAINED_BYTES
        && let Some(frame) = body.frame().await
    {
        let frame = frame.map_err(|_| {
            RequestError::new(StatusCode::BAD_REQUEST, "the connection was lost before the body was complete")
        })?;
        let data = frame.into_data().unwrap_or_default();
        received += data.len() as u64;
        if received <= room as u64 {
            kept.extend_from_slice(&data);
        }
    }
    if known_size(&body, received) > MAX_BODY_BYTES {
        let cause = format!("the body is over {} KiB", MAX_BODY_BYTES >> 10);
        return Err(RequestError::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
    }
    Ok(kept)
}
