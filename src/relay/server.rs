//! The relay's HTTP server.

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
use tracing::{info, warn};

use super::forward::Forwarder;
use super::options::Options;
use super::sourcecommit::{Delivery, Event};
use super::translate;
use crate::daemon::Stop;
use crate::http::{self, Request, Response};
use crate::text::{clipped, printable};

/// Four times what SourceCommit sends at most, which leaves room for form encoding.
const MAX_BODY_BYTES: u64 = 256 << 10;
const MIN_SAFE_SECRET_BYTES: usize = 16;
const PREFIX: &str = "/sourcecommit";

struct Relay {
    /// Digests have one length, so comparing them gives away nothing of the secret's.
    secret_digest: [u8; 32],
    options: Options,
    forwarder: Forwarder,
    registry: Registry,
    deliveries: Family<[(&'static str, &'static str); 2], Counter>,
}

pub async fn run(options: Options, stop: Stop) -> anyhow::Result<()> {
    let (mut registry, deliveries) = (Registry::default(), Family::default());
    registry.register("glhook_relay_deliveries", "Requests to the relay, by event type and result", deliveries.clone());
    let secret = options.secret()?;
    if secret.expose_secret().len() < MIN_SAFE_SECRET_BYTES {
        warn!("the secret is short enough to guess, and is all that guards the relay; use `openssl rand -hex 32`");
    }
    let relay = Arc::new(Relay {
        secret_digest: Sha256::digest(secret.expose_secret()).into(),
        forwarder: Forwarder::new(options.forward_to.clone(), &options.token()?)?,
        options,
        registry,
        deliveries,
    });
    let listener = http::listen(relay.options.listen, "--listen").await?;
    info!(address = %listener.local_addr()?, "relaying");
    http::serve(listener, stop, move |request| relay.clone().respond(request)).await;
    Ok(())
}

impl Relay {
    /// The path is never logged: it holds the secret, or something close to it.
    async fn respond(self: Arc<Self>, request: Request) -> Response {
        let (kind, result, status, text) = match request.uri().path() {
            "/healthz" | "/readyz" => return http::text(StatusCode::OK, "ok"),
            "/metrics" => return http::metrics(&self.registry),
            path if !self.has_secret(path) => {
                if path.starts_with(PREFIX) {
                    warn!(status = 404, "refused a delivery whose path does not end in the secret");
                }
                ("unknown", "unauthenticated", StatusCode::NOT_FOUND, "not found".into())
            }
            _ => match read_delivery(request).await {
                Ok(delivery) => {
                    let (result, status, text) = self.handle(&delivery).await;
                    (delivery.kind, result, status, text)
                }
                Err((status, cause)) => {
                    let cause = clipped(&printable(&cause), 300);
                    warn!(status = status.as_u16(), cause, "refused a delivery");
                    ("unknown", "refused", status, cause)
                }
            },
        };
        self.deliveries.get_or_create(&[("type", kind), ("result", result)]).inc();
        http::text(status, text)
    }

    fn has_secret(&self, path: &str) -> bool {
        let given = path.strip_prefix(PREFIX).and_then(|rest| rest.strip_prefix('/')).unwrap_or_default();
        let matches = |given| Sha256::digest(Vec::from_iter(percent_decode_str(given))).ct_eq(&self.secret_digest);
        // A secret in base64 can itself end in a slash.
        (matches(given) | matches(given.strip_suffix('/').unwrap_or(given))).into()
    }

    async fn handle(&self, delivery: &Delivery) -> (&'static str, StatusCode, String) {
        let (event, repository) = (delivery.kind, clipped(&printable(&delivery.repository.name), 100));
        let translated = translate::to_gitlab(delivery, &self.options.default_branch);
        let Some(translated) = translated.filter(|translated| self.options.events.contains(&translated.event)) else {
            match delivery.event {
                Event::Scan { infected } if infected > 0 => {
                    warn!(event, repository, infected, "File Safer found infected files")
                }
                Event::WebhookDeleted => {
                    warn!(event, repository, "the webhook was deleted in SourceCommit; no more will arrive")
                }
                _ => info!(event, repository, "acknowledged"),
            }
            return ("acknowledged", StatusCode::OK, "acknowledged, not forwarded".into());
        };
        match self.forwarder.send(&translated).await {
            Ok(()) => {
                info!(event, repository, "forwarded");
                ("forwarded", StatusCode::OK, "forwarded".into())
            }
            Err(cause) => {
                warn!(event, repository, cause, "cannot forward");
                ("failed", StatusCode::BAD_GATEWAY, cause)
            }
        }
    }
}

async fn read_delivery(request: Request) -> Result<Delivery, (StatusCode, String)> {
    if request.method() != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "use POST".into()));
    }
    let body = tokio::time::timeout(http::READ_TIMEOUT, read_body(request.into_body())).await;
    let body = body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time".into()))??;
    Delivery::parse(&body).map_err(|cause| (StatusCode::BAD_REQUEST, cause))
}

/// Some way past the limit it reads on and discards, or the sender would see a reset connection and not the 413.
async fn read_body(mut body: Incoming) -> Result<Vec<u8>, (StatusCode, String)> {
    const MAX_DRAINED_BYTES: u64 = 16 * MAX_BODY_BYTES;
    let (mut kept, mut size) = (Vec::new(), 0);
    while body.size_hint().lower().saturating_add(size) <= MAX_DRAINED_BYTES
        && let Some(frame) = body.frame().await
    {
        let frame = frame.map_err(|_| (StatusCode::BAD_REQUEST, "the body broke off".into()))?;
        let data = frame.into_data().unwrap_or_default();
        size += data.len() as u64;
        if size <= MAX_BODY_BYTES {
            kept.extend_from_slice(&data);
        }
    }
    if body.size_hint().lower().saturating_add(size) > MAX_BODY_BYTES {
        return Err((StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {} KiB", MAX_BODY_BYTES >> 10)));
    }
    Ok(kept)
}
