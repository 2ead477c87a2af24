//! `relay`, on payloads written from SourceCommit's guide.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use testbed::process::{Process, Scratch, free_port, output};
use testbed::receiver::{Receiver, Reply};
use testbed::{http_client, wait_for};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::shell::GLHOOK;

const PATH: &str = "/sourcecommit/s3cr3t-path";
const ZERO: &str = "0000000000000000000000000000000000000000";

struct Relay {
    process: Process,
    receiver: Receiver,
    address: String,
    _folder: Scratch,
}

impl Relay {
    async fn start(flags: &[&str]) -> Self {
        let (receiver, folder) = (Receiver::start().await.unwrap(), Scratch::new().unwrap());
        let address = format!("127.0.0.1:{}", free_port().unwrap());
        let mut command = Command::new(GLHOOK);
        command.args(["relay", "--listen", &address, "--forward-to", receiver.url()]).args(flags);
        command.arg("--token-file").arg(folder.write("token", "s3cr3t-token\r\n").unwrap());
        command.env_clear().env("GLHOOK_RELAY_SECRET", "s3cr3t-path").env("RUST_LOG", "trace");
        // A receiver on plain HTTP needs no root certificates, so the relay is given none.
        command.env("SSL_CERT_FILE", folder.write("no-roots", "").unwrap());
        let process = Process::spawn(&mut command, folder.path().join("log")).unwrap();
        let relay = Self { process, receiver, address, _folder: folder };
        wait_for(Duration::from_secs(60), async || relay.get("/healthz").await).await.unwrap();
        relay
    }

    async fn get(&self, path: &str) -> anyhow::Result<String> {
        Ok(http_client().get(format!("http://{}{path}", self.address)).send().await?.text().await?)
    }

    async fn post(&self, path: &str, body: impl ToString) -> (u16, String) {
        let reply =
            http_client().post(format!("http://{}{path}", self.address)).body(body.to_string()).send().await.unwrap();
        let reply = (reply.status().as_u16(), reply.text().await.unwrap());
        assert!(!self.process.log().contains("s3cr3t"), "{}", self.process.log());
        reply
    }

    /// The event header and payload that the receiver got for it, if any.
    async fn relay(&self, body: impl ToString) -> Option<(String, Value)> {
        let before = self.receiver.received().len();
        assert_eq!(self.post(PATH, body).await.0, 200);
        let request = self.receiver.received().get(before)?.clone();
        assert_eq!(request.header("X-Gitlab-Token"), Some("s3cr3t-token"));
        Some((request.header("X-Gitlab-Event")?.into(), request.json()))
    }
}

fn envelope(kind: &str, payload: Value) -> Value {
    json!({
        "version": "v1",
        "repository": {
            "id": 77, "name": "shop", "description": null, "owner": "owner", "created_at": 1_700_000_000_000_u64,
            "ssh_url": "ssh://git.test/1234/shop.git", "https_url": "https://git.test/1234/shop.git",
            "portaladdr": "https://console.test/shop",
        },
        "sender": {"mbrNo": "1234", "user_id": "pusher"},
        "event": {"type": kind, "payload": payload},
        "timestamp": 1_700_000_001_000_u64,
        "added_later": {"any": ["thing"]},
    })
}

fn commit(id: &str) -> Value {
    json!({"hash_id": id, "timestamp": "1700000000", "author": {"author_name": "author"}, "commit_message": "고침 & more\n\nbody"})
}

fn push() -> Value {
    let commits = [commit("c2"), commit("c1")];
    envelope(
        "push",
        json!({"ref": "refs/heads/main", "action": "commit", "before": "c0", "after": "c2", "head_commit": [commit("c2")], "commits": commits}),
    )
}

fn pull_request(action: &str) -> Value {
    let (from, to) = (json!({"branch": "fix", "sha": "c2"}), json!({"branch": "main", "sha": "c0"}));
    envelope(
        "pull_request",
        json!({"action": action, "pull_request_number": 10, "pull_request_title": "Fix", "from": from, "to": to}),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_has_what_argo_cd_matches_on_as_json_or_as_a_form() {
    let relay = Relay::start(&["--default-branch=main"]).await;
    let (event, payload) = relay.relay(push()).await.unwrap();
    assert_eq!(event, "Push Hook");
    let matched = [
        &payload["project"]["web_url"],
        &payload["project"]["default_branch"],
        &payload["ref"],
        &payload["before"],
        &payload["after"],
    ];
    assert_eq!(matched, ["https://git.test/1234/shop", "main", "refs/heads/main", "c0", "c2"]);
    let oldest = json!({
        "id": "c1", "title": "고침 & more", "message": "고침 & more\n\nbody", "timestamp": "2023-11-14T22:13:20+00:00",
        "author": {"name": "author", "email": ""}, "added": [], "modified": [], "removed": [],
    });
    assert_eq!((&payload["commits"][0], &payload["commits"][1]["id"]), (&oldest, &json!("c2")));

    let form =
        url::form_urlencoded::Serializer::new(String::new()).append_pair("payload", &push().to_string()).finish();
    assert_eq!(relay.relay(form).await, Some((event, payload)));
}

#[tokio::test(flavor = "multi_thread")]
async fn created_and_deleted_branches_and_tags_arrive_as_pushes() {
    let relay = Relay::start(&[]).await;
    for (reference, header) in [("refs/heads/fix", "Push Hook"), ("refs/tags/v1", "Tag Push Hook")] {
        for (kind, before, after, checkout, commits) in
            [("create", ZERO, "c1", json!("c1"), 1), ("delete", "c1", ZERO, json!(null), 0)]
        {
            let change = json!({"ref": reference, "action": format!("{kind}d"), "before": before, "after": after, "head_commit": [commit("c1")]});
            let (event, payload) = relay.relay(envelope(kind, change)).await.unwrap();
            assert_eq!(
                [&json!(event), &payload["ref"], &payload["before"], &payload["after"]],
                [header, reference, before, after]
            );
            assert_eq!((&payload["checkout_sha"], &payload["total_commits_count"]), (&checkout, &json!(commits)));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pull_requests_are_forwarded_when_asked_for() {
    assert_eq!(Relay::start(&[]).await.relay(pull_request("opened")).await, None);
    let relay = Relay::start(&["--events=merge_requests"]).await;
    for (action, expected) in [
        ("opened", ["open", "opened"]),
        ("edited", ["update", "opened"]),
        ("updated_head", ["update", "opened"]),
        ("closed", ["close", "closed"]),
        ("merged", ["merge", "merged"]),
    ] {
        let (event, payload) = relay.relay(pull_request(action)).await.unwrap();
        let request = &payload["object_attributes"];
        assert_eq!([&request["action"], &request["state"]], expected);
        assert_eq!(
            (&*event, &request["iid"], &request["source_branch"]),
            ("Merge Request Hook", &json!(10), &json!("fix"))
        );
    }
    assert_eq!((relay.relay(pull_request("invented")).await, relay.relay(push()).await), (None, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn other_events_are_logged_counted_and_acknowledged() {
    let relay = Relay::start(&[]).await;
    for (kind, payload, level) in [
        (
            "repository",
            json!({"action": "edited", "before": {"file_safer": true}, "after": {"file_safer": false}}),
            "INFO",
        ),
        ("file_lock", json!({"action": "create", "path": "a.bin"}), "INFO"),
        ("file_lock", json!({"action": "delete", "path": "a.bin"}), "INFO"),
        ("file_safer", json!({"action": "done", "infected_file_count": 0}), "INFO"),
        ("file_safer", json!({"action": "done", "infected_file_count": 2}), "WARN"),
        ("meta", json!({"webhook": {"id": 1, "name": "argo"}}), "WARN"),
        ("invented", json!(7), "INFO"),
    ] {
        assert_eq!(relay.relay(envelope(kind, payload)).await, None);
        assert!(relay.process.log().lines().last().unwrap().contains(level), "{kind}");
    }
    let metrics = relay.get("/metrics").await.unwrap();
    for sample in [r#"{type="file_lock",result="acknowledged"} 2"#, r#"{type="other",result="acknowledged"} 1"#] {
        assert!(metrics.contains(&format!("glhook_relay_deliveries_total{sample}")), "{metrics}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_requests_are_refused_with_their_cause() {
    let relay = Relay::start(&[]).await;
    for path in ["/sourcecommit/s3cr3t-pat", "/sourcecommit/s3cr3t-path/more", "/sourcecommit/", "/s3cr3t-path"] {
        assert_eq!(relay.post(path, push()).await.0, 404);
    }
    let padded = |size: usize| push().to_string() + &" ".repeat(size - push().to_string().len());
    for (body, status, cause) in [
        ("{\"event\":".into(), 400, "not valid JSON"),
        ("a=b".into(), 400, "payload field"),
        ("{}".into(), 400, "event.type is missing"),
        (envelope("push", json!({"before": "a", "after": "b"})).to_string(), 400, "missing field `ref`"),
        (push().to_string().replace("https://git.test/1234/shop.git", "https://git.test"), 400, "repository.https_url"),
        (padded((256 << 10) + 1), 413, "over 256 KiB"),
    ] {
        let reply = relay.post(PATH, body).await;
        assert!(reply.0 == status && reply.1.contains(cause), "{reply:?}");
    }
    assert_eq!(relay.receiver.received().len(), 0);
    assert!(relay.relay(padded(256 << 10)).await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_senders_are_cut_off() {
    let relay = Relay::start(&[]).await;
    let stall = async |start: String| {
        let (mut stream, mut reply) = (tokio::net::TcpStream::connect(&relay.address).await.unwrap(), String::new());
        stream.write_all(start.as_bytes()).await.unwrap();
        tokio::time::timeout(Duration::from_secs(120), stream.read_to_string(&mut reply)).await.unwrap().unwrap();
        reply
    };
    let head = format!("POST {PATH} HTTP/1.1\r\nContent-Length: 9\r\n");
    let (in_headers, in_body) = tokio::join!(stall(head.clone()), stall(head + "\r\n{"));
    assert!(!in_headers.contains(" 200 ") && in_body.starts_with("HTTP/1.1 408"), "{in_headers} {in_body}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_fails_is_retried_and_then_gives_502() {
    let mut relay = Relay::start(&[]).await;
    let mut statuses = [503, 200, 500, 500, 500, 400, 302].into_iter();
    relay
        .receiver
        .answer_with(move |_| Reply::text(statuses.next().unwrap(), "s3cr3t").header("Location", "/elsewhere"));
    for (status, requests) in [(200, 2), (502, 5), (502, 6), (502, 7)] {
        assert_eq!((relay.post(PATH, push()).await.0, relay.receiver.received().len()), (status, requests));
    }
    relay.process.signal("TERM").unwrap();
    assert!(relay.process.wait_for_exit().await.unwrap().success());
}

#[test]
fn it_does_not_start_without_both_secrets() {
    for (set, missing) in [("GLHOOK_RELAY_SECRET", "GLHOOK_RELAY_TOKEN"), ("GLHOOK_RELAY_TOKEN", "GLHOOK_RELAY_SECRET")]
    {
        let mut command = Command::new(GLHOOK);
        command
            .args(["relay", "--listen=127.0.0.1:0", "--forward-to=http://127.0.0.1:9/"])
            .env_clear()
            .env(set, "value");
        let refused = output(&mut command, "").unwrap();
        assert!(refused.code == Some(1) && refused.stderr.contains(missing), "{refused:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_may_have_arrived_is_not_sent_again() {
    let relay = Relay::start(&[]).await;
    relay.receiver.delay(Duration::from_millis(3500));
    assert_eq!((relay.post(PATH, push()).await.0, relay.receiver.received().len()), (200, 1));
    relay.receiver.delay(Duration::ZERO);
    relay.receiver.answer(504, "");
    assert_eq!((relay.post(PATH, push()).await.0, relay.receiver.received().len()), (502, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trailing_slash_and_a_space_in_the_list_of_events_are_accepted() {
    let relay = Relay::start(&["--events=tag_push, push"]).await;
    assert_eq!(relay.post(&format!("{PATH}/"), push()).await.0, 200);
    assert_eq!(relay.receiver.received().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_secret_is_logged() {
    let relay = Relay::start(&[]).await;
    assert_eq!(relay.post("/sourcecommit/wrong", push()).await.0, 404);
    let log = relay.process.log();
    assert!(log.contains("does not end in the secret"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_short_secret_is_warned_of() {
    let log = Relay::start(&[]).await.process.log();
    assert!(log.contains("short enough to guess"), "{log}");
}

/// Opens a connection to the relay, and sends `start` on it.
async fn connect(relay: &Relay, start: &str) -> tokio::net::TcpStream {
    let mut stream = tokio::net::TcpStream::connect(&relay.address).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

/// Tells whether the relay has neither answered on a connection nor closed it.
fn is_unanswered(stream: &tokio::net::TcpStream) -> bool {
    stream.try_read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_probe_does_not_wait_for_stalled_clients_to_time_out() {
    let stalled_delivery = format!("POST {PATH} HTTP/1.1\r\nContent-Length: 9\r\n\r\n");
    for start in ["GET /hea", &stalled_delivery] {
        let relay = Relay::start(&[]).await;
        let mut clients = Vec::new();
        for _ in 0..820 {
            clients.push(connect(&relay, start).await);
        }
        assert_eq!(relay.get("/healthz").await.unwrap(), "ok\n");
        assert!(clients.iter().filter(|client| is_unanswered(client)).count() > 700, "{start}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_relay_has_no_memory_for_is_refused() {
    let relay = Relay::start(&[]).await;
    let mut swollen = push();
    swollen["event"]["payload"]["commits"] = vec![json!({}); 50_000].into();
    assert_eq!(relay.post(PATH, swollen).await, (400, "the body has too many values\n".into()));

    let mut clients = Vec::new();
    for _ in 0..250 {
        clients.push(connect(&relay, &format!("POST {PATH} HTTP/1.1\r\nContent-Length: 262144\r\n\r\n")).await);
    }
    let until_status = async |status| {
        let post = async || {
            anyhow::ensure!(relay.post(PATH, push()).await.0 == status);
            Ok(())
        };
        wait_for(Duration::from_secs(60), post).await.unwrap();
    };
    until_status(503).await;
    drop(clients);
    until_status(200).await;
}
