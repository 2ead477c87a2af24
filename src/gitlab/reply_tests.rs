//! These tests give clients replies that are large, slow or endless, on virtual time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, StreamExt, stream};
use hyper::body::Bytes;
use reqwest::StatusCode;
use reqwest::header::{HeaderMap, HeaderValue};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::transport::{Body, Reply, Request, Transport, TransportError};
use super::{Client, ClientPool, Credentials, GitLabError, HookScope, Hooks, LogQuery, PoolOptions, Target, Tls};
use crate::fair_queue::FlowKey;

const TIMEOUT: Duration = Duration::from_secs(30);
const PAGE: &str = "projects?per_page=100";

/// A `Gauge` counts the bytes that have been read from bodies which have not been dropped yet.
#[derive(Default)]
struct Gauge {
    now: AtomicUsize,
    peak: AtomicUsize,
}

struct Counted {
    gauge: Arc<Gauge>,
    bytes: usize,
}

impl Counted {
    fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        let now = self.gauge.now.fetch_add(bytes, Ordering::Relaxed) + bytes;
        self.gauge.peak.fetch_max(now, Ordering::Relaxed);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.gauge.now.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

/// `Servers` answers each request by the start of its host name.
#[derive(Clone, Default)]
struct Servers(Arc<Gauge>);

impl Transport for Servers {
    fn send(&self, request: Request) -> BoxFuture<'_, Result<Reply, TransportError>> {
        let spaces = stream::repeat(Bytes::from(vec![b' '; 16 << 10]));
        let text = |text: String| stream::iter([Bytes::from(text)]);
        let chunks = match request.url.split(['/', '-', '.']).nth(2).unwrap() {
            "prompt" => spaces.take(128).chain(text("[]".into())).boxed(),
            "dripping" => spaces.take(128).chain(stream::pending()).boxed(),
            "endless" => spaces.boxed(),
            "crowded" => {
                let hook = |id| json!({"id": id, "url": "https://ci.test/", "name": "n".repeat(8000)});
                text(Value::from_iter((0..100).map(hook)).to_string()).boxed()
            }
            "log" => {
                let start = text(r#"[{"id": 1, "request_data": {"a": ""#.into());
                start.chain(spaces.take(1600)).chain(text(r#""}, "response_status": "500"}]"#.into())).boxed()
            }
            host => panic!("{host}"),
        };
        let mut counted = Counted { gauge: self.0.clone(), bytes: 0 };
        let chunks = chunks.then(move |chunk| {
            counted.add(chunk.len());
            tokio::task::yield_now().map(|()| Ok(chunk))
        });
        let mut headers = HeaderMap::new();
        headers.insert("X-Next-Page", HeaderValue::from_static(""));
        let body = Body { length: None, chunks: chunks.boxed() };
        std::future::ready(Ok(Reply { status: StatusCode::OK, headers, body })).boxed()
    }
}

fn pool(servers: &Servers) -> ClientPool {
    let servers = servers.clone();
    let connector = Arc::new(move |_: &Tls| Ok(Box::new(servers.clone()) as Box<dyn Transport>));
    ClientPool::new(PoolOptions { connector, ..PoolOptions::with_timeout(TIMEOUT) })
}

fn client(pool: &ClientPool, host: &str) -> Client {
    let credentials = Credentials {
        address: format!("https://{host}.test").parse().unwrap(),
        token: "glpat-token".into(),
        headers: Vec::new(),
        tls: Tls::default(),
        requests_per_second: 1000,
    };
    pool.client(credentials).unwrap()
}

fn hooks(client: &Client) -> Hooks {
    client.clone().for_flow(FlowKey::default()).hooks(Target::new(HookScope::Project, 1))
}

#[tokio::test(start_paused = true)]
async fn dripping_servers_fill_neither_the_memory_nor_the_way_of_a_prompt_one() {
    // Several servers can be in the way only until each has shown once that it is slow.
    for (server_count, head_start) in [(1, Duration::from_millis(100)), (12, Duration::from_secs(10))] {
        let servers = Servers::default();
        let pool = pool(&servers);
        let dripping = Vec::from_iter((0..server_count).map(|number| client(&pool, &format!("dripping-{number}"))));
        let reads = join_all(dripping.iter().cycle().take(48).map(|client| client.get(PAGE)));
        let prompt_read = async {
            sleep(head_start).await;
            let began = Instant::now();
            assert_eq!(client(&pool, "prompt").get(PAGE).await.unwrap().json(), Ok(json!([])));
            assert!(began.elapsed() < Duration::from_millis(10), "{server_count}");
        };
        let (results, ()) = tokio::join!(reads, prompt_read);
        assert!(results.iter().all(|result| matches!(result, Err(GitLabError::TimedOut))));
        assert!(servers.0.peak.load(Ordering::Relaxed) < 16 << 20);
    }
}

#[tokio::test(start_paused = true)]
async fn many_large_replies_take_turns() {
    let servers = Servers::default();
    let pool = pool(&servers);
    let prompt = client(&pool, "prompt");
    let endless = client(&pool, "endless");
    let prompt_reads = join_all((0..32).map(|_| prompt.get(PAGE).map(|reply| reply.map(drop))));
    let endless_reads = join_all((0..32).map(|_| endless.get(PAGE)));
    let (prompt_results, endless_results) = tokio::join!(prompt_reads, endless_reads);
    assert!(prompt_results.iter().all(Result::is_ok));
    assert!(endless_results.iter().all(|result| matches!(result, Err(GitLabError::TooLarge(_)))));
    assert!(servers.0.peak.load(Ordering::Relaxed) < 10 << 20);
}

#[tokio::test(start_paused = true)]
async fn a_long_list_is_held_by_one_piece_of_work_for_each_server() {
    let pool = pool(&Servers::default());
    let crowded = client(&pool, "crowded-1");
    let mut first = hooks(&crowded);
    assert_eq!(first.list().await.unwrap().len(), 100);
    assert!(first.client().hooks(first.target().clone()).list().await.is_ok());
    assert!(hooks(&client(&pool, "crowded-2")).list().await.is_ok());

    let mut second = hooks(&crowded);
    assert_eq!(second.list().await.unwrap_err(), GitLabError::TimedOut);
    let finish_first = sleep(TIMEOUT).map(|()| drop(first));
    assert_eq!(tokio::join!(second.list(), finish_first).0.unwrap().len(), 100);
}

#[tokio::test(start_paused = true)]
async fn entries_of_the_largest_size_are_read_on_many_hooks_at_once() {
    let pool = pool(&Servers::default());
    let log = client(&pool, "log");
    let read = async |_| hooks(&log).newest_log_entries(LogQuery::of(1), |_| false).await.unwrap().0;
    for entries in join_all((0..10).map(read)).await {
        assert_eq!(entries[0].status(), Some(500));
    }
}
