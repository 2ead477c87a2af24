//! The long-running commands raise their own limit on open files.

use std::process::Command;
use std::time::Duration;

use testbed::process::{Process, Scratch, free_port};
use testbed::receiver::Receiver;
use testbed::{http_client, wait_for};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::shell::GLHOOK;

const SOFT_LIMIT: usize = 32;

/// The operator starts in the same way as the relay, which needs no cluster.
#[tokio::test]
async fn a_low_soft_limit_does_not_limit_the_sockets() {
    let receiver = Receiver::start().await.unwrap();
    let folder = Scratch::new().unwrap();
    let address = format!("127.0.0.1:{}", free_port().unwrap());
    let mut command = Command::new("sh");
    command.args(["-c", &format!(r#"ulimit -Sn {SOFT_LIMIT} && exec "$0" "$@""#), GLHOOK]);
    command.args(["relay", "--listen", &address, "--forward-to", receiver.url()]);
    command.arg("--token-file").arg(folder.write("token", "s3cr3t-token").unwrap());
    command.env("GLHOOK_RELAY_SECRET", "s3cr3t-path");
    let _process = Process::spawn(&mut command, folder.path().join("log")).unwrap();
    let connect = async || anyhow::Ok(TcpStream::connect(&address).await?);
    let mut sockets = vec![wait_for(Duration::from_secs(60), connect).await.unwrap()];
    for _ in 0..2 * SOFT_LIMIT {
        sockets.push(TcpStream::connect(&address).await.unwrap());
    }

    // Connections are accepted in order, so this one is answered only after all the others have been accepted.
    let health = http_client().get(format!("http://{address}/healthz")).send().await.unwrap();
    assert_eq!(health.status(), 200);

    // The relay did not have to close the first connection to get that far.
    let mut reply = String::new();
    sockets[0].write_all(b"GET /healthz HTTP/1.1\r\nHost: relay\r\n\r\n").await.unwrap();
    sockets[0].read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
}
