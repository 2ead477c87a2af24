//! This module implements the operator's GitLab `Transport`, which calls the two simulated GitLabs over the simulated
//! network.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::json;
use testbed::gitlab::{Call, Hook, Parent, Reply, Request, error, message};
use tokio::time::Instant;

use super::accounts::Place;
use super::faults::{Channel, Fault, LATEST_COMMIT};
use super::history::{CheckResult, require};
use super::invariants::requests::{self, Pauses};
use super::invariants::{deliveries, hook_writes};
use super::network::{self, Broken};
use super::process::Process;
use super::reference_model::text;
use super::test_env::{ADDRESSES, Lookup, TestEnv, instance_at, object_of};
use super::workload::races::{self, RacedCreate};
use crate::gitlab::transport::{self, Transport, TransportError};

/// A leader may write for this long after it renews its Lease, which is two thirds of the Lease's duration.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const REACTION_TIME: Duration = Duration::from_millis(300);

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
        let mut fault = env.faults.lock().draw(Channel::GitLab);
        let raced_create = if fault.is_none() { RacedCreate::of(&env, &request) } else { None };
        if raced_create.is_some() {
            env.faults.lock().count(Fault::Late.into());
            fault = Some(Fault::Late);
        }
        env.history.lock().trace((&self.process.host, &address, &request.method, &request.target, &request.body));
        if request.is_write() && !self.process.is_dead() {
            env.record_result(self.is_the_only_writer().and_then(|()| self.holds_a_lease()));
        }
        env.record_result(env.bookkeeping.lock().gateway.check(&address, &request));
        env.record_result(requests::sends_no_secret_alone(&request));
        let pause_key = Pauses::key(&address, &request);
        env.record_result(self.process.state.lock().gitlab_pauses.check_request(&pause_key));
        let mut refusal = outage_reply(&env, &address, &request).or_else(|| broken_lookup(&env, instance, &request));
        if refusal.is_none() && fault == Some(Fault::Refused) {
            refusal = Some(random_error_reply());
        }
        if request.is_write() && matches!(fault, Some(Fault::Slow | Fault::Late | Fault::CrashDuring)) {
            env.bookkeeping.lock().last_delayed_write = Some(Instant::now());
        }
        // Most reads are routine checks, but a read of hooks that follows a person's action tends to lead to a write.
        let follows_an_action = env.bookkeeping.lock().last_action.is_some_and(|at| at.elapsed() < REACTION_TIME);
        let may_precede_a_write = follows_an_action && !request.is_write() && request.path().contains("/hooks");
        let host = self.process.host.clone();
        let reply = network::deliver(&self.process, fault, async move |is_late| {
            if let Some(refusal) = refusal {
                return refusal;
            }
            races::before_serving(&env, instance, &request);
            cause_events_before(&env, instance, &request);
            note_lookup(&env, instance, &request);
            let reply = env.gitlabs[instance].answer(request).await;
            for call in env.gitlabs[instance].take_calls().iter().filter(|call| call.is_write()) {
                let how = format!("{host} at {address}: {} {}", reply.status, network::fault_suffix(fault));
                note_write(&env, &address, call, is_late, &how);
            }
            if let Some(raced_create) = raced_create {
                raced_create.has_landed(&env);
            }
            reply
        })
        .await;
        if let Ok(reply) = &reply {
            self.process.state.lock().gitlab_pauses.note_reply(pause_key, reply);
        }
        if may_precede_a_write && reply.as_ref().is_ok_and(|reply| reply.status == 200) {
            freeze_at_random(&self.env);
        }
        reply
    }

    /// Checks that a replica writes only within the renew deadline of a Lease in its name.
    fn holds_a_lease(&self) -> CheckResult {
        require!(self.leads(&self.process), "a former leader writes nothing", "", "{} writes", self.process.host);
        Ok(())
    }

    fn leads(&self, process: &Process) -> bool {
        self.env.api.lock().list("leases").iter().any(|lease| {
            let renewed: Timestamp = text(&lease["spec"]["renewTime"]).parse().unwrap_or_default();
            text(&lease["spec"]["holderIdentity"]).starts_with(&format!("{}_", process.host))
                && testbed::clock::now() < renewed + RENEW_DEADLINE
        })
    }

    fn is_the_only_writer(&self) -> CheckResult {
        let previous = self.writers.lock()[self.process.shard].replace(self.process.clone());
        let Some(other) = previous.filter(|other| other.host != self.process.host) else { return Ok(()) };
        let still_leads = self.leads(&other) && !other.is_dead() && !other.state.lock().is_stopping;
        require!(!still_leads, "one writer at a time", "", "{} writes while {} leads", self.process.host, other.host);
        Ok(())
    }
}

/// Sometimes moves the clock past the renew deadline within the caller's present poll, so that the caller goes on to
/// its next write before its leader election can run. No delayed write may be under way, since it would commit later
/// than the operator allows for.
fn freeze_at_random(env: &TestEnv) {
    let mut bookkeeping = env.bookkeeping.lock();
    let is_write_under_way = bookkeeping.last_delayed_write.is_some_and(|sent| sent.elapsed() <= LATEST_COMMIT);
    if is_write_under_way || env.faults.lock().draw(Channel::Clock).is_none() {
        return;
    }
    env.record("", "every replica is frozen");
    // `advance` moves the clock at its first poll, and then only yields.
    tokio::time::advance(RENEW_DEADLINE).now_or_never();
    bookkeeping.last_freeze = Some(Instant::now());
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

/// Returns the project or group that a request looks up, if it is a look-up.
fn looked_up(env: &TestEnv, instance: usize, request: &Request) -> Option<Place> {
    let (collection, reference) = request.path().strip_prefix("/api/v4/")?.split_once('/')?;
    if request.is_write() || reference.contains('/') {
        return None;
    }
    let parent = env.gitlabs[instance].state().find(collection, &reference.replace("%2F", "/"))?;
    Some(Place { instance, parent })
}

/// Returns the error that replaces GitLab's reply if the request looks up the project whose look-ups fail.
fn broken_lookup(env: &TestEnv, instance: usize, request: &Request) -> Option<Reply> {
    let broken = env.bookkeeping.lock().broken_lookup?;
    let is_spared = broken.spares_id && !request.path().contains("%2F");
    if is_spared || looked_up(env, instance, request)? != broken.project {
        return None;
    }
    Some(if broken.spares_id { message(403, "Forbidden") } else { message(500, "500 Internal Server Error") })
}

fn note_lookup(env: &TestEnv, instance: usize, request: &Request) {
    if hook_writes::has_lent_token(request)
        && let Some(place) = looked_up(env, instance, request)
    {
        let path = env.gitlabs[instance].state().path_of(place.parent);
        env.bookkeeping.lock().lookups.push(Lookup { at: Instant::now(), place, path });
    }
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
        deliveries::note_deletions(env, address, call);
        env.record_result(hook_writes::check(env, address, call, is_late));
    }
    if is_late && call.request.method != "POST" {
        env.bookkeeping.lock().note_drift(subject);
    }
    let is_newly_inherited =
        |hook: &&Hook| hook.text("description").contains(" inherited=") && !call.before.contains(hook);
    if let Some(heir) = call.after.iter().find(is_newly_inherited).and_then(object_of) {
        let bookkeeping = &mut *env.bookkeeping.lock();
        let heirs = if is_late { &mut bookkeeping.untold_heirs } else { &mut bookkeeping.recent_heirs };
        heirs.insert(heir.into());
    }
    let is_tested = |hook: &&Hook| call.request.path().contains(&format!("/hooks/{}/test/", hook.id));
    if let Some(hook) = call.before.iter().find(is_tested) {
        env.bookkeeping.lock().tested_tokens.insert((object_of(hook).unwrap_or_default().into(), hook.token.clone()));
    }
}
