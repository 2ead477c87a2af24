//! This module implements the operator's GitLab `Transport`, which calls the two simulated GitLabs over the simulated
//! network.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::json;
use testbed::gitlab::{Call, Parent, Reply, Request, error, message};
use tokio::time::Instant;

use super::faults::{Channel, Fault};
use super::history::{CheckResult, require};
use super::invariants::{deliveries, hook_writes};
use super::network::{self, Broken};
use super::process::Process;
use super::reference_model::text;
use super::test_env::{ADDRESSES, TestEnv, instance_at, object_of};
use crate::gitlab::transport::{self, Transport, TransportError};

/// A leader may write for this long after it renews its Lease, which is two thirds of the Lease's duration.
const RENEW_DEADLINE_SECONDS: f64 = 10.0;

/// `Writers` holds, for each shard, the replica that last wrote to GitLab.
pub type Writers = Arc<Mutex<[Option<Arc<Process>>; 2]>>;

#[derive(Clone)]
pub struct GitLabTransport {
    pub env: Arc<TestEnv>,
    pub process: Arc<Process>,
    pub writers: Writers,
}

impl Transport for GitLabTransport {
    fn send(&self, request: transport::Request) -> BoxFuture<'_, Result<transport::Reply, TransportError>> {
        let (address, request) = network::gitlab_request(request);
        let sent = self.call(address, request);
        sent.map(|reply| reply.map(network::gitlab_reply).map_err(|Broken| TransportError::Broken("reset".into())))
            .boxed()
    }
}

impl GitLabTransport {
    async fn call(&self, address: String, request: Request) -> Result<Reply, Broken> {
        let env = self.env.clone();
        let instance = instance_at(&address);
        let fault = env.faults.lock().draw(Channel::GitLab);
        env.history.lock().trace((&self.process.host, &address, &request.method, &request.target, &request.body));
        if request.method != "GET" && !self.process.is_dead() {
            env.record_result(self.is_the_only_writer());
        }
        let mut refusal = outage_reply(&env, &address, &request);
        if refusal.is_none() && fault == Some(Fault::Refused) {
            refusal = Some(random_error_reply());
        }
        let host = self.process.host.clone();
        network::deliver(&self.process, fault, async move |is_late| {
            if let Some(refusal) = refusal {
                return refusal;
            }
            cause_events_before(&env, instance, &request);
            let reply = env.gitlabs[instance].answer(request).await;
            for call in env.gitlabs[instance].take_calls().iter().filter(|call| call.is_write()) {
                let how = format!("{host} at {address}: {} {}", reply.status, network::fault_suffix(fault));
                note_write(&env, &address, call, is_late, &how);
            }
            reply
        })
        .await
    }

    fn is_the_only_writer(&self) -> CheckResult {
        let previous = self.writers.lock()[self.process.shard].replace(self.process.clone());
        let Some(other) = previous.filter(|other| other.host != self.process.host) else { return Ok(()) };
        let still_holds = self.env.api.lock().list("leases").iter().any(|lease| {
            let renewed = text(&lease["spec"]["renewTime"]).parse().unwrap_or_default();
            text(&lease["spec"]["holderIdentity"]).starts_with(&format!("{}_", other.host))
                && testbed::clock::now().duration_since(renewed).as_secs_f64() < RENEW_DEADLINE_SECONDS
        });
        let still_leads = still_holds && !other.is_dead() && !other.state.lock().is_stopping;
        require!(!still_leads, "one writer at a time", "", "{} writes while {} leads", self.process.host, other.host);
        Ok(())
    }
}

/// Fills GitLab's queue just before each change to a hook, which is when a delivery is likeliest to be lost. Nothing is
/// queued while receivers fail, because that many failures would disable every hook.
fn cause_events_before(env: &TestEnv, instance: usize, request: &Request) {
    if !request.is_write() || is_delivery(request) || *env.receivers_fail.lock() {
        return;
    }
    let hooks_there = match Vec::from_iter(request.path().split('/'))[..] {
        ["", "api", "v4", "hooks", ..] => Some(Parent::Instance),
        ["", "api", "v4", collection, reference, ..] => {
            env.gitlabs[instance].state().find(collection, &reference.replace("%2F", "/"))
        }
        _ => None,
    };
    if let Some(parent) = hooks_there {
        deliveries::cause_events(env, instance, parent);
    }
}

/// Returns whether the request asks for a test delivery or a resend.
fn is_delivery(request: &Request) -> bool {
    request.path().contains("/test/") || request.path().ends_with("/resend")
}

/// Returns the reply that replaces GitLab's own during a simulated outage, and counts the request.
fn outage_reply(env: &TestEnv, address: &str, request: &Request) -> Option<Reply> {
    let mut bookkeeping = env.bookkeeping.lock();
    bookkeeping.scoped_calls += usize::from(request.is_scoped());
    let is_down = bookkeeping.first_address_is_down && address == ADDRESSES[0];
    if is_down || bookkeeping.down_until.get(&instance_at(address)) > Some(&Instant::now()) {
        return Some(Reply::text(502, "Bad Gateway"));
    }
    let (_, reply) = bookkeeping.injected_reply.as_ref().filter(|(part, _)| request.target.contains(part))?;
    Some(reply.clone())
}

fn random_error_reply() -> Reply {
    match fastrand::u8(0..9) {
        0 => Reply::text(429, "Retry later").header("Retry-After", 2),
        1 => message(429, json!({"error": "too many times"})).header("Retry-After", 1),
        2 => Reply::text(200, "<html>Sign in</html>"),
        3 => Reply::text(404, "<html>404 Not found</html>"),
        4 => Reply::text(503, "Maintenance").header("Retry-After", 3),
        5 => Reply::text(401, "<html>401 Unauthorized</html>"),
        6 => message(403, "Forbidden"),
        7 => error(404, "404 Not found"),
        _ => message(500, "500 Internal Server Error"),
    }
}

fn note_write(env: &TestEnv, address: &str, call: &Call, is_late: bool, how: &str) {
    let changed = call.before.iter().filter(|hook| !call.after.contains(hook));
    let mut changed = changed.chain(call.after.iter().filter(|hook| !call.before.contains(hook))).peekable();
    let hook = changed.peek().map(|hook| format!("hook {} {}", hook.id, hook.url)).unwrap_or_default();
    let subject = changed.find_map(object_of).unwrap_or("gitlab");
    env.record(subject, format!("{} {} {hook} by {how}", call.request.method, call.request.path()));
    // An archived group refuses every write with 403 for as long as it is archived, and only a retry shows the end of
    // that.
    if call.status != Some(403) {
        env.bookkeeping.lock().last_write = Some((Instant::now(), subject.into()));
    }
    // A test delivery or a resend changes only the hook's count of failures, so the write invariants do not apply.
    if !is_delivery(&call.request) {
        deliveries::note_deletions(env, instance_at(address), call);
        env.record_result(hook_writes::check(env, address, call, is_late));
    }
    if is_late && call.request.method != "POST" {
        env.bookkeeping.lock().drifted.insert(subject.into());
    }
}
