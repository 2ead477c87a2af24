//! Certificates that curl takes, and that rustls on its own does not.

use rustls::version::{TLS12, TLS13};
use testbed::gitlab::GitLab;
use testbed::process::{Output, output};
use testbed::tls::{FixtureServer, fixture};

use crate::shell::*;

/// Runs `command` against a server with this certificate, which is also in the file `chain` with its CA's.
async fn run_against(certificate: &str, command: &str, code: i32) -> String {
    let shell = Shell::new().await;
    std::fs::copy(fixture(certificate), shell.folder.path().join("chain")).unwrap();
    let mut said = String::new();
    for version in [&TLS12, &TLS13] {
        let server = FixtureServer::start(certificate, version).await.unwrap();
        let Output { stdout, stderr, .. } = shell.run(&format!("{command} --gitlab-url {}", server.url()), "", code);
        said = stdout + &stderr;
    }
    said
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_that_cannot_be_verified_is_refused_in_plain_words() {
    for (certificate, cause) in [
        ("version-1.pem", "X.509 version 1"),
        ("signed-P-256-sha1.pem", "ECDSA with SHA-1"),
        ("signed-secp256k1-sha256.pem", "secp256k1"),
    ] {
        let said = run_against(certificate, "doctor --ca-file chain", 1).await;
        assert!(said.contains(cause) && !said.contains("--ca-file") && !said.contains('['), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_certificate_of_version_1_serves_a_client_or_a_server_that_is_not_verified() {
    run_against("version-1.pem", "list acme/shop --insecure-skip-verify", 0).await;

    let shell = Shell::new().await;
    for name in ["version-1.pem", "p256.key"] {
        std::fs::copy(fixture(name), shell.folder.path().join(name)).unwrap();
    }
    shell.folder.write("other.key", testbed::rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    shell.run("list acme/shop --client-cert version-1.pem --client-key p256.key", "", 0);
    let said = shell.run("list acme/shop --client-cert version-1.pem --client-key other.key", "", 1).stderr;
    assert!(said.contains("is not that of the client certificate"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_verifying_a_server_needs_root_certificates() {
    let (gitlab, ca) = GitLab::start_with_private_ca().await.unwrap();
    let (plain, secure) = (Shell::new().await, Shell::on(gitlab));
    secure.folder.write("ca", ca).unwrap();
    for (shell, command, says) in [
        (&plain, "list acme/shop", "0 hooks"),
        (&secure, "list acme/shop --ca-file ca", "0 hooks"),
        (&secure, "list acme/shop", "this machine has no CA certificates"),
    ] {
        let nothing = shell.folder.write("nothing", "").unwrap();
        let said = output(shell.command(command).env("SSL_CERT_FILE", nothing), "").unwrap().stderr;
        assert!(said.contains(says), "{command}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ca_may_sign_with_any_nist_curve_and_sha_2() {
    for signer in ["P-256-sha512", "P-384-sha512", "P-521-sha256", "P-521-sha384", "P-521-sha512"] {
        run_against(&format!("signed-{signer}.pem"), "list acme/shop --ca-file chain", 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn another_ca_of_the_same_name_and_curve_is_not_trusted() {
    let shell = Shell::new().await;
    std::fs::copy(fixture("signed-P-521-sha256.pem"), shell.folder.path().join("other")).unwrap();
    let server = FixtureServer::start("signed-P-521-sha512.pem", &TLS13).await.unwrap();
    let said = shell.run(&format!("doctor --ca-file other --gitlab-url {}", server.url()), "", 1).stdout;
    assert!(said.contains("a signature is wrong"), "{said}");
}
