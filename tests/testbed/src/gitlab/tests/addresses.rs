use serde_json::{Value, json};

use super::client::{Client, SHOP, gitlab};
use crate::gitlab::{GitLab, Reply};
use crate::receiver::Receiver;

const CREATE: &str = "POST /projects/acme%2Fshop/hooks";

fn hook_at(url: &str) -> Value {
    json!({"url": "{url}", "url_variables": [{"key": "url", "value": url}]})
}

fn test_of(hook: u64) -> String {
    format!("{CREATE}/{hook}/test/push_events")
}

#[tokio::test]
async fn a_url_can_be_saved_and_never_delivered_to() {
    for (url, refusal) in [
        ("https://ci.test/a b", Some(r#"bad URI (is not URI?): "https://ci.test/a b""#)),
        ("https://u:p^@ci.test/", Some(r#"bad URI (is not URI?): "https://u:p^@ci.test/""#)),
        ("https://ci.test/100%", Some(r#"bad URI (is not URI?): "https://ci.test/100%""#)),
        ("https://ci.test/é", Some(r#"URI must be ascii only "https://ci.test/\u00E9""#)),
        ("https://ci.test/a%20b?c=d e&f[]=1", None),
    ] {
        let gitlab = gitlab();
        let reply = Client::new(&gitlab).send(&test_of(gitlab.add_hook(SHOP, hook_at(url))), json!(null)).await;
        assert_eq!(reply.body, json!({"message": refusal.unwrap_or("201 Created")}).to_string());
    }
}

#[tokio::test]
async fn outer_whitespace_in_a_filled_in_url_is_a_server_error() {
    Client::new(&gitlab()).expect(500, CREATE, hook_at("https://ci.test/a ")).await;
}

#[tokio::test]
async fn only_listed_hosts_pass_where_all_others_are_denied() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    gitlab.state().settings.allow_local_requests = false;
    gitlab.state().settings.deny_all_requests = true;
    gitlab.state().settings.allowed_hosts = vec!["ci.test:443".into(), "127.0.1.0/24".into()];
    for url in ["https://ci.test/", "http://127.0.1.9/"] {
        client.expect(201, CREATE, hook_at(url)).await;
    }
    for (url, reason) in [
        ("http://ci.test/", "Host cannot be resolved or invalid"),
        ("http://localhost/", "Requests to localhost are not allowed"),
        ("http://127.0.2.9/", "Requests to loopback addresses are not allowed"),
    ] {
        let refusal = client.expect(422, CREATE, hook_at(url)).await;
        assert_eq!(refusal["error"], format!("Interpolated url is blocked: {reason}"));
        assert_eq!(client.expect(422, CREATE, json!({"url": url})).await["error"], "Invalid url given");
    }
}

#[tokio::test]
async fn a_failed_test_has_the_receivers_bytes() {
    let (gitlab, receiver) = (GitLab::start().await.unwrap(), Receiver::start().await.unwrap());
    receiver.answer_with(|_| Reply::bytes(500, b"\"d\xe9j\xe0\""));
    gitlab.state().add_project(SHOP);
    let hook = gitlab.add_hook(SHOP, json!({"url": receiver.url()}));
    let reply = Client::new(&gitlab).send(&test_of(hook), json!(null)).await;
    assert_eq!(reply.into_bytes(), b"{\"message\":\"\\\"d\xe9j\xe0\\\"\"}");
}
