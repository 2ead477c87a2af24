//! The operator's Prometheus metrics.
//!
//! No label holds the name of a webhook, so the number of series does not grow with the number of webhooks.

use std::sync::atomic::AtomicI64;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};
use tokio::time::Instant;

use crate::api::Kind;
use crate::controller::access::Sessions;
use crate::controller::cache::Cache;
use crate::controller::conditions::{DeliveringReason, READY, Status};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{Reason, SyncError};
use crate::http_server;

type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge<i64, AtomicI64>>;

const HOOK_KINDS: [Kind; 3] = [Kind::ProjectWebhook, Kind::GroupWebhook, Kind::SystemWebhook];

/// `Metrics` holds every metric. Counters are updated as things happen, and most gauges are computed at each scrape.
pub struct Metrics {
    /// The registry is locked for a whole scrape, because a scrape clears and rebuilds the gauges.
    registry: Mutex<Registry>,
    reconciles: Family<Labels, Counter>,
    reconcile_seconds: Family<Labels, Histogram, fn() -> Histogram>,
    requests: Family<Labels, Counter>,
    drift_repairs: Family<Labels, Counter>,
    left_behind: Family<Labels, Counter>,
    not_resent: Family<Labels, Counter>,
    leading: Gauges,
    watching: Gauges,
    objects: Gauges,
    disabled: Gauges,
    pending_removals: Gauges,
    canaries_failing: Gauges,
    budget: Gauges,
    token_expiry: Gauges,
    connection_ready: Gauges,
    overdue_checks: Gauges,
    overdue_seconds: Gauges,
}

fn register<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn kind_label(kind: Kind) -> Labels {
    vec![("kind", kind.to_string())]
}

fn connection_label(key: &ObjectKey) -> Labels {
    vec![("connection", key.to_string())]
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::default();
        let mut counters = |name, help| register(&mut registry, name, help, Family::default());
        let reconciles = counters("controller_runtime_reconcile", "Reconciles that had work to do, by result");
        let requests = counters("glhook_gitlab_requests", "Requests to GitLab; code is none if there was no reply");
        let drift_repairs = counters("glhook_drift_repairs", "Outside changes to hooks that were undone");
        let left_behind = counters("glhook_hooks_left_behind", "Hooks that could not be removed and were given up on");
        let not_resent = counters("glhook_deliveries_not_resent", "Failed deliveries that resendFailed gave up on");
        let mut gauges = |name, help| register(&mut registry, name, help, Gauges::default());
        let metrics = Self {
            leading: gauges("leader_election_master_status", "1 on the replica that is the leader"),
            watching: gauges("glhook_watching", "1 for a namespace whose watches all work"),
            objects: gauges("glhook_objects", "Objects by condition"),
            disabled: gauges("glhook_hooks_disabled", "Hooks that GitLab has disabled or paused"),
            pending_removals: gauges("glhook_pending_removals", "Children of Sets that maxRemovals holds back"),
            canaries_failing: gauges("glhook_canaries_failing", "Sets whose edit fails on its canaries"),
            budget: gauges("glhook_gitlab_budget_remaining", "Requests left in the period, as GitLab last reported"),
            token_expiry: gauges("glhook_token_expiry_timestamp_seconds", "When a connection's token expires"),
            connection_ready: gauges("glhook_connection_ready", "0 for a connection that cannot be used"),
            overdue_checks: gauges("glhook_checks_overdue", "Hooks whose routine check is past due"),
            overdue_seconds: gauges(
                "glhook_checks_overdue_seconds",
                "How long the most overdue routine check has been due",
            ),
            reconcile_seconds: register(
                &mut registry,
                "controller_runtime_reconcile_time_seconds",
                "Duration of reconciles that had work to do",
                Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.025, 2.0, 12))),
            ),
            registry: Mutex::new(registry),
            reconciles,
            requests,
            drift_repairs,
            left_behind,
            not_resent,
        };
        // These counters start at 0, because Prometheus sees no increase in a series whose first sample is already 1.
        for kind in HOOK_KINDS {
            metrics.drift_repairs.get_or_create(&kind_label(kind)).inc_by(0);
            metrics.left_behind.get_or_create(&kind_label(kind)).inc_by(0);
            metrics.not_resent.get_or_create(&kind_label(kind)).inc_by(0);
        }
        metrics
    }
}

impl Metrics {
    /// Counts a reconcile that had work to do, and records how long it took.
    pub fn count_reconcile(&self, kind: Kind, started: Instant, error: Option<&SyncError>) {
        let controller = ("controller", kind.to_string().to_lowercase());
        let outcome = if error.is_some() { "error" } else { "success" };
        let result = ("result", outcome.into());
        self.reconciles.get_or_create(&vec![controller.clone(), result]).inc();
        self.reconcile_seconds.get_or_create(&vec![controller]).observe(started.elapsed().as_secs_f64());
    }

    /// Counts a request to GitLab. `status` is `None` if the request got no reply.
    pub fn count_request(&self, method: &reqwest::Method, status: Option<u16>) {
        let code = status.map_or("none".into(), |status| status.to_string());
        self.requests.get_or_create(&vec![("method", method.to_string()), ("code", code)]).inc();
    }

    pub fn count_drift_repair(&self, kind: Kind) {
        self.drift_repairs.get_or_create(&kind_label(kind)).inc();
    }

    pub fn count_left_behind(&self, kind: Kind) {
        self.left_behind.get_or_create(&kind_label(kind)).inc();
    }

    pub fn count_not_resent(&self, kind: Kind, deliveries: usize) {
        self.not_resent.get_or_create(&kind_label(kind)).inc_by(deliveries as u64);
    }

    pub fn set_leading(&self, lease: &str, leading: bool) {
        self.leading.get_or_create(&vec![("name", lease.into())]).set(leading.into());
    }

    /// Rebuilds the gauges, and returns all metrics. `leader` is `None` on a standby, which has no cache. A standby
    /// therefore reports no objects, and a sum over all replicas counts nothing twice.
    pub fn scrape(&self, leader: Option<(&Cache, &Sessions)>) -> http_server::Response {
        let registry = self.registry.lock();
        self.clear_computed_gauges();
        if let Some((cache, sessions)) = leader {
            for (namespace, works) in cache.watch_health.namespaces() {
                self.watching.get_or_create(&vec![("watched_namespace", namespace)]).set(works.into());
            }
            // Objects are not counted until the watches have listed them, because counts from a half-filled cache would
            // resolve alerts that should still be firing.
            if cache.watch_health.has_any_namespace_started() {
                self.count_objects(cache);
                self.count_held_changes(cache);
                self.set_connection_gauges(cache, sessions);
                self.set_budget_gauges(sessions);
            }
        }
        http_server::metrics(&registry)
    }

    fn clear_computed_gauges(&self) {
        for gauges in [
            &self.watching,
            &self.objects,
            &self.disabled,
            &self.pending_removals,
            &self.canaries_failing,
            &self.budget,
            &self.token_expiry,
            &self.connection_ready,
            &self.overdue_checks,
            &self.overdue_seconds,
        ] {
            gauges.clear();
        }
    }

    fn count_objects(&self, cache: &Cache) {
        for kind in HOOK_KINDS {
            self.disabled.get_or_create(&kind_label(kind)).set(0);
        }
        cache.webhooks.for_each(|key, webhook| {
            self.count_conditions(key.kind, &webhook.status.conditions);
            let is_disabled = webhook
                .status
                .conditions
                .iter()
                .any(|condition| DeliveringReason::of(condition) == Some(DeliveringReason::HookDisabled));
            self.disabled.get_or_create(&kind_label(key.kind)).inc_by(is_disabled.into());
        });
        cache.sets.for_each(|key, set| self.count_conditions(key.kind, &set.status.conditions));
        cache.connections.for_each(|key, connection| self.count_conditions(key.kind, &connection.status.conditions));
    }

    /// Counts what `maxRemovals` and `canaries` hold back. Both gauges are 0, and not absent, when there is nothing.
    fn count_held_changes(&self, cache: &Cache) {
        let mut pending_removals: i64 = 0;
        let mut canaries_failing = 0;
        cache.sets.for_each(|_, set| {
            let pending = set.status.pending_removals.as_ref().map_or(0, |pending| pending.count);
            pending_removals = pending_removals.saturating_add(pending);
            canaries_failing += i64::from(set.status.is_failing_with(Reason::CanariesFailing));
        });
        let labels = kind_label(Kind::ProjectWebhookSet);
        self.pending_removals.get_or_create(&labels).set(pending_removals);
        self.canaries_failing.get_or_create(&labels).set(canaries_failing);
    }

    fn set_connection_gauges(&self, cache: &Cache, sessions: &Sessions) {
        cache.connections.for_each(|key, connection| {
            // This process's own circuit breaker for the connection is consulted too, because the connection's status
            // may not show an outage of GitLab yet, or may have been written by an operator that runs with another
            // `--selector`.
            let is_down = sessions.get(key).is_some_and(|session| session.outage().is_some());
            let is_ready = connection.status.is(READY) && !is_down;
            self.connection_ready.get_or_create(&connection_label(key)).set(is_ready.into());
            self.overdue_checks.get_or_create(&connection_label(key)).set(0);
            self.overdue_seconds.get_or_create(&connection_label(key)).set(0);
            // A GitLab token expires at midnight UTC at the start of its expiry date.
            if let Some(day) = &connection.status.token_expires_at
                && let Ok(expiry) = format!("{day}T00:00:00Z").parse::<jiff::Timestamp>()
            {
                self.token_expiry.get_or_create(&connection_label(key)).set(expiry.as_second());
            }
        });
        for (key, overdue) in cache.checks.overdue(Instant::now()) {
            let Some(labels) = cache.connection_of(&key).as_ref().map(connection_label) else { continue };
            self.overdue_checks.get_or_create(&labels).inc();
            let longest = self.overdue_seconds.get_or_create(&labels);
            let seconds = overdue.as_secs().try_into().unwrap_or(i64::MAX);
            longest.set(longest.get().max(seconds));
        }
    }

    fn set_budget_gauges(&self, sessions: &Sessions) {
        for (key, remaining) in sessions.remaining_budgets() {
            self.budget.get_or_create(&connection_label(&key)).set(remaining.try_into().unwrap_or(i64::MAX));
        }
    }

    fn count_conditions(&self, kind: Kind, conditions: &[Condition]) {
        // Anybody who may write a status can put any text into a condition, so only plain words become label values.
        let word =
            |text: &str| if text.bytes().all(|byte| byte.is_ascii_alphabetic()) { text.into() } else { "Other".into() };
        for Condition { type_, status, reason, .. } in conditions {
            let labels = vec![
                ("kind", kind.to_string()),
                ("condition", word(type_)),
                ("status", word(status)),
                ("reason", word(reason)),
            ];
            self.objects.get_or_create(&labels).inc();
        }
    }
}
