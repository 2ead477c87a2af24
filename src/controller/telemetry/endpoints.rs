//! What the HTTP endpoints show.

use std::sync::Arc;

use hyper::StatusCode;
use parking_lot::Mutex;

use super::metrics::Metrics;
use crate::controller::access::Sessions;
use crate::controller::cache::Cache;
use crate::http;

#[derive(Clone, Default)]
pub enum Role {
    #[default]
    Starting,
    Standby,
    Leader {
        cache: Arc<Cache>,
        sessions: Arc<Sessions>,
    },
}

#[derive(Default)]
pub struct Health {
    pub metrics: Arc<Metrics>,
    role: Mutex<Role>,
}

impl Health {
    pub fn set_role(&self, lease: &str, role: Role) {
        self.metrics.set_leading(lease, matches!(role, Role::Leader { .. }));
        *self.role.lock() = role;
    }

    pub fn respond(&self, path: &str) -> http::Response {
        let role = self.role.lock().clone();
        match (path, &role) {
            ("/healthz", _) => http::text(StatusCode::OK, "ok"),
            ("/readyz", Role::Starting) => {
                http::text(StatusCode::SERVICE_UNAVAILABLE, "not ready: still reading from the API server")
            }
            ("/readyz", Role::Leader { cache, .. })
                if !cache.watch_health.namespaces().iter().any(|(_, works)| *works) =>
            {
                http::text(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "not ready: no namespace is being watched; the log says why",
                )
            }
            ("/readyz", _) => http::text(StatusCode::OK, "ok"),
            ("/metrics", Role::Leader { cache, sessions }) => self.metrics.scrape(Some((cache, sessions))),
            ("/metrics", _) => self.metrics.scrape(None),
            _ => http::text(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
        }
    }
}
