//! Answers requests for the operator's `/healthz`, `/readyz` and `/metrics` endpoints.

use std::sync::Arc;

use hyper::StatusCode;
use parking_lot::Mutex;

use super::metrics::Metrics;
use crate::controller::access::Sessions;
use crate::controller::cache::Cache;
use crate::http_server;

/// A `Role` is this replica's part in leader election.
#[derive(Clone, Default)]
pub enum Role {
    /// The replica is still making its start-up calls to the API server.
    #[default]
    Starting,
    /// The replica is waiting for the Lease. It watches nothing, but counts as ready.
    Standby,
    /// The replica is the leader, and is reconciling. The HTTP endpoints read its cache and its connections' GitLab
    /// clients.
    Leader { cache: Arc<Cache>, sessions: Arc<Sessions> },
}

/// `Telemetry` holds what the HTTP endpoints report: the metrics and this replica's role. It lives as long as the
/// process, so the counters survive a change of leader.
#[derive(Default)]
pub struct Telemetry {
    pub metrics: Arc<Metrics>,
    role: Mutex<Role>,
}

impl Telemetry {
    pub fn set_role(&self, lease: &str, role: Role) {
        self.metrics.set_leading(lease, matches!(role, Role::Leader { .. }));
        *self.role.lock() = role;
    }

    /// Returns the response for a request to `path`. A leader is not ready while it can watch no namespace at all.
    pub fn respond(&self, path: &str) -> http_server::Response {
        let role = self.role.lock().clone();
        match (path, &role) {
            ("/healthz", _) => http_server::text(StatusCode::OK, "ok"),
            ("/readyz", Role::Starting) => {
                http_server::text(StatusCode::SERVICE_UNAVAILABLE, "not ready: still reading from the API server")
            }
            ("/readyz", Role::Leader { cache, .. }) if !watches_any_namespace(cache) => http_server::text(
                StatusCode::SERVICE_UNAVAILABLE,
                "not ready: no namespace is being watched; the log says why",
            ),
            ("/readyz", _) => http_server::text(StatusCode::OK, "ok"),
            ("/metrics", Role::Leader { cache, sessions }) => self.metrics.scrape(Some((cache, sessions))),
            ("/metrics", _) => self.metrics.scrape(None),
            _ => http_server::text(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
        }
    }
}

fn watches_any_namespace(cache: &Cache) -> bool {
    cache.watch_health.namespaces().iter().any(|(_, works)| *works)
}
