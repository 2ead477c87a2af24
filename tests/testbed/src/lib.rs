//! What glhook's tests, demo and benchmarks run on: a simulated GitLab, a
//! webhook receiver, and a real Kubernetes control plane.
//!
//! Nothing here shares a type with glhook, so a mistake on one side shows
//! against the other.

pub mod api_proxy;
pub mod api_server;
pub mod audit;
pub mod cache;
pub mod clock;
pub mod cluster;
pub mod generated;
pub mod gitlab;
mod json_schema;
pub mod kubernetes;
pub mod operator;
pub mod process;
pub mod receiver;
mod server;
pub mod socks;
pub mod status;
pub mod tls;
pub mod tools;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use json_patch::merge as merge_patch;
pub use rcgen;

/// A path in the checkout.
pub fn in_repo(relative: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2);
    root.expect("the testbed is two folders deep").join(relative)
}

/// Polls until `probe` succeeds, and gives its last error after `limit`.
pub async fn wait_for<T>(limit: Duration, mut probe: impl AsyncFnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let deadline = Instant::now() + limit;
    loop {
        match probe().await {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => return Err(error.context(format!("still so after {limit:?}"))),
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// A client that follows no redirect and uses no proxy, so it goes only where it is sent.
pub fn http_client() -> reqwest::Client {
    http_client_builder().build().expect("a client with no roots to load")
}

fn http_client_builder() -> reqwest::ClientBuilder {
    install_crypto();
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
        .timeout(Duration::from_secs(10))
}

#[expect(deprecated, reason = "ring is the provider that glhook uses")]
fn crypto() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn install_crypto() {
    // An error only says that another thread was first.
    let _ = crypto().install_default();
}
