//! glhook keeps GitLab webhooks equal to Kubernetes manifests. This one binary is the operator, the command line, and a
//! relay that translates the webhooks of Naver Cloud's Git service SourceCommit into GitLab's format.
//! `docs/architecture.md` explains how the source is laid out.

mod api;
mod cli;
mod controller;
mod credentials;
mod daemon;
mod discovery;
mod engine;
mod fair_queue;
mod gitlab;
mod http_server;
mod manifest;
mod relay;
mod sanitize_text;
#[cfg(test)]
#[path = "../tests/simulation/mod.rs"]
mod simulation;
mod utf_decoding;

fn main() -> std::process::ExitCode {
    install_crypto();
    cli::main()
}

/// Installs glhook's crypto provider as rustls's default for the whole process, so that kube uses it too.
fn install_crypto() {
    // The result is ignored, because the only possible error is that a provider is already installed.
    let _ = gitlab::CRYPTO_PROVIDER.as_ref().clone().install_default();
}
