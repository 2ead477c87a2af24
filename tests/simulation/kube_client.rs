//! This module builds the operator's `kube::Client`, which calls the in-memory API server over the simulated network.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use testbed::api_server::{ApiServer, Call, Change, Id, Watch};
use testbed::gitlab::Reply;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::faults::{Channel, Fault, up_to};
use super::history::{CheckResult, require};
use super::invariants::api_writes;
use super::network::{self, Broken};
use super::process::Process;
use super::reference_model::{CLUSTER_CONNECTIONS, reason, says_archived, text};
use super::test_env::{Layout, OPERATOR_NAMESPACE, TestEnv};

const RETRY_AFTER: Duration = Duration::from_secs(8);
const LONGEST_LAG: Duration = Duration::from_secs(15);

pub fn client(env: Arc<TestEnv>, process: Arc<Process>) -> kube::Client {
    let service = tower::service_fn(move |request: hyper::Request<kube::client::Body>| {
        let (env, process) = (env.clone(), process.clone());
        async move {
            let call = network::api_call(request).await;
            let reply = send(&env, &process, call.clone()).await.map_err(|Broken| std::io::Error::other("reset"))?;
            let body = match call.watch() {
                Some(watch) if reply.status == 200 => events(env, &call, watch),
                _ => stream::iter([reply.body.clone()]).boxed(),
            };
            Ok::<_, std::io::Error>(network::response(&reply, body))
        }
    });
    kube::Client::new(service, OPERATOR_NAMESPACE)
}

async fn send(env: &Arc<TestEnv>, process: &Arc<Process>, call: Call) -> Result<Reply, Broken> {
    let is_for_lease = call.id.resource == "leases";
    let fault = env.faults.lock().draw(if is_for_lease { Channel::Lease } else { Channel::ApiServer });
    env.history.lock().trace((&process.host, &call.request.method, &call.request.target, &call.request.body));
    env.record_result(api_writes::has_no_secret(&call.request.body));
    if call.id.resource == "events" {
        env.record_result(api_writes::child_has_no_events(env, &call.request.json()));
    }
    if is_for_lease && fault.is_some() {
        process.state.lock().lease_faults.push(Instant::now());
    }
    let refusal = refusal(env, process, &call, fault);
    let env = env.clone();
    let by = format!("by {}{}", process.host, network::fault_suffix(fault));
    network::deliver(process, fault, async move |_| refusal.unwrap_or_else(|| serve(&env, &call, &by))).await
}

/// Returns the error that the API server answers with instead of serving the call, if there is one.
fn refusal(env: &TestEnv, process: &Process, call: &Call, fault: Option<Fault>) -> Option<Reply> {
    let too_many = Reply::text(429, "Too many requests").header("Retry-After", RETRY_AFTER.as_secs());
    let throttled = &mut process.state.lock().throttled;
    if let Some((_, repeats)) = throttled.get_mut(call.request.path()).filter(|(until, _)| *until > Instant::now()) {
        *repeats += 1;
        env.record_result(honours_retry_after(&call.id, *repeats));
        return Some(too_many);
    }
    match fault {
        Some(Fault::Refused) if fastrand::bool() => Some(ApiServer::refuse((500, "etcd is unwell".into()))),
        Some(Fault::Refused) => {
            if call.request.method == "PATCH" {
                throttled.insert(call.request.path().into(), (Instant::now() + RETRY_AFTER, 0));
            }
            Some(too_many)
        }
        _ if is_forbidden(env, &call.id) => Some(ApiServer::refuse((403, "forbidden".into()))),
        _ => None,
    }
}

/// Checks that a throttled write is not retried early. A few repeats are allowed, because a child and its Set both
/// write to the child, so what looks like a repeat can be the other writer's first attempt.
fn honours_retry_after(id: &Id, repeats: u32) -> CheckResult {
    require!(
        repeats < 4,
        "Retry-After is honoured",
        subject(id),
        "was written {repeats} more times in {RETRY_AFTER:?}"
    );
    Ok(())
}

fn is_forbidden(env: &TestEnv, id: &Id) -> bool {
    let has_role =
        id.resource != CLUSTER_CONNECTIONS && env.api.lock().get(&Id::new("namespaces", "", &id.namespace)).is_some();
    env.layout == Layout::Namespaced && !has_role
}

fn subject(id: &Id) -> String {
    format!("{}/{}", id.namespace, id.name)
}

fn serve(env: &TestEnv, call: &Call, by: &str) -> Reply {
    if call.watch().is_some() {
        return Reply::text(200, "");
    }
    if call.is_paged_list() && env.faults.lock().draw(Channel::List).is_some() {
        env.record("", format!("a list of {} is stale", call.id.resource));
        let version = earlier_version(env);
        return env.api.lock().answer_list(call, version);
    }
    let (reply, changes) = {
        let mut api = env.api.lock();
        let version = api.version();
        (api.answer(call), api.changes_after(version).to_vec())
    };
    if call.is_write() && call.id.resource != "leases" {
        // A create is recorded in the status before it is sent, also each time that an archived group refuses it.
        let is_of_refused_write = |change: &Change| change.after.as_ref().is_some_and(|object| says_archived(object));
        if !changes.iter().any(is_of_refused_write) {
            env.bookkeeping.lock().last_write = Some((Instant::now(), subject(&call.id)));
        }
        for change in &changes {
            env.record(subject(&change.id), format!("{} {by}", describe(call, change)));
            env.record_result(api_writes::check(env, change));
        }
    }
    reply
}

fn describe(call: &Call, change: &Change) -> String {
    match &change.after {
        Some(object) if call.is_for_status => {
            let status = &object["status"];
            let message = text(&status["conditions"][0]["message"]);
            format!("is {} ({message}) hook {} pending {}", reason(object), status["hookId"], status["pendingWrites"])
        }
        Some(_) => format!("{} {}", call.request.method, call.request.body),
        None => "is gone".into(),
    }
}

/// Returns a random recent resource version from the current round.
fn earlier_version(env: &TestEnv) -> u64 {
    let oldest = env.bookkeeping.lock().round_start_version;
    let latest = env.api.lock().version();
    fastrand::u64(oldest.max(latest.saturating_sub(100))..=latest)
}

/// Returns the body of a watch, which injected faults can delay, rewind or expire.
fn events(env: Arc<TestEnv>, call: &Call, watch: Watch) -> BoxStream<'static, String> {
    let ends = network::end_of_watch(call);
    let changes = env.api.lock().subscribe(&call.id.resource);
    changes.notify_one();
    let next = move |state: Option<(Watch, Arc<Notify>)>| {
        let env = env.clone();
        async move {
            let (mut watch, changes) = state?;
            let is_over = timeout_at(ends, changes.notified()).await.is_err();
            let fault = env.faults.lock().draw(Channel::Watch);
            if fault.is_some() {
                sleep(up_to(LONGEST_LAG)).await;
            }
            if fault == Some(Fault::WatchRewind) {
                watch.version = watch.version.min(earlier_version(&env));
            }
            let mut lines = watch.events(&env.api.lock());
            if fault == Some(Fault::WatchGap) {
                lines = None;
            }
            Some(match lines {
                None => (Watch::expired(), None),
                Some(lines) if is_over => (lines + &watch.bookmark(), None),
                Some(lines) => (lines, Some((watch, changes))),
            })
        }
    };
    stream::unfold(Some((watch, changes)), next).boxed()
}
