//! glhook keeps GitLab webhooks equal to manifests. `docs/architecture.md` is the map of this source.

mod api;
mod cli;
mod controller;
mod credentials;
mod daemon;
mod decode;
mod engine;
mod fair_queue;
mod gitlab;
mod http;
mod manifest;
mod relay;
#[cfg(test)]
#[path = "../tests/simulation/mod.rs"]
mod simulation;
mod text;

fn main() -> std::process::ExitCode {
    install_crypto();
    cli::main()
}

/// reqwest is built with no provider, so that it and kube cannot disagree on one.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is what kube uses by default")]
fn install_crypto() {
    // An error only says that one is installed already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}
