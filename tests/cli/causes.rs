//! A message names the cause that GitLab gave, and blames a gateway only when nothing else fits.

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::shell::*;

/// Starts a server that gives every request this reply, and returns its URL. The simulator's replies are always UTF-8.
async fn serve_bytes(status: u16, body: &'static [u8]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut lines = BufReader::new(&mut stream).lines();
            while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
            let head = format!("HTTP/1.1 {status} \r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
            stream.write_all(&[head.as_bytes(), body].concat()).await.unwrap();
        }
    });
    url
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_that_is_not_utf_8_is_still_gitlabs() {
    let shell = Shell::new().await;
    let url = serve_bytes(403, b"{\"message\":\"403 Forbidden - acc\xe8s refus\xe9\"}").await;
    let said = shell.run(&format!("list acme/shop --gitlab-url {url}"), "", 1).stderr;
    assert!(said.contains("acc\u{fffd}s refus\u{fffd}") && !said.contains("gateway"), "{said}");

    let url = serve_bytes(200, b"{\"version\":\"19.4.0-\xb0\xa1\",\"scopes\":[\"api\"]}").await;
    assert_eq!(shell.json(&format!("doctor --gitlab-url {url}"), "", 0)["ok"], json!(true));
}
