//! Runs the operator behind a proxy that slows its calls to the API server down, and counts them.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use kube::client::Body;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::sleep;

use super::fixture::Fleet;
use crate::controller::{self, Telemetry};
use crate::simulation::replicas;

/// `ApiCalls` records the operator's calls to the API server, apart from watches.
#[derive(Default)]
pub struct ApiCalls {
    /// Each call is listed with its method and target.
    pub lines: Vec<String>,
    pub in_flight: usize,
    pub most_in_flight: usize,
    /// This many of the next watches are told that their resource version is too old, as after a restart.
    pub watches_to_expire: usize,
}

impl ApiCalls {
    /// Returns how often the operator has read a single Secret.
    pub fn secret_reads(&self) -> usize {
        self.lines.iter().filter(|line| line.contains("/secrets?") && line.contains("fieldSelector")).count()
    }
}

struct InFlight(Arc<Mutex<ApiCalls>>);

impl InFlight {
    fn begin(shared: Arc<Mutex<ApiCalls>>, line: String) -> Self {
        let mut calls = shared.lock();
        calls.lines.push(line);
        calls.in_flight += 1;
        calls.most_in_flight = calls.most_in_flight.max(calls.in_flight);
        Self(shared.clone())
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().in_flight -= 1;
    }
}

/// Starts the operator with leader election. `latency` is given each call's method and target, and the number of calls
/// in flight.
pub fn start(fleet: &Fleet, latency: fn(&str, usize) -> Duration) -> Arc<Mutex<ApiCalls>> {
    fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ops"}}));
    let calls = Arc::new(Mutex::new(ApiCalls::default()));
    let client = fleet.servers.kube_client();
    let shared = calls.clone();
    let proxy = tower::service_fn(move |request: hyper::Request<Body>| {
        let client = client.clone();
        let calls = shared.clone();
        async move {
            let line = format!("{} {}", request.method(), request.uri());
            if !line.contains("watch=true") {
                let _in_flight = InFlight::begin(calls.clone(), line.clone());
                let wait = latency(&line, calls.lock().in_flight);
                sleep(wait).await;
                return client.send(request).await;
            }
            let is_expired = line.contains("/secrets?") && calls.lock().watches_to_expire > 0;
            if !is_expired {
                return client.send(request).await;
            }
            calls.lock().watches_to_expire -= 1;
            Ok(hyper::Response::new(Body::from(testbed::api_server::Watch::expired().into_bytes())))
        }
    });
    let environment =
        replicas::operator_environment("operator", kube::Client::new(proxy, "ops"), fleet.servers.clone());
    tokio::task::spawn_local(async move {
        let options = replicas::options(["glhook", "--owner-id=sim", "--leader-elect"].map(String::from).into());
        let stop = std::future::pending().boxed().shared();
        controller::operate(options, environment, &Telemetry::default(), stop).await.unwrap();
    });
    calls
}
