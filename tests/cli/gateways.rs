//! Getting past what stands before GitLab.

use serde_json::json;
use testbed::gitlab::{Fault, GitLab, TOKEN, error};
use testbed::process::{free_port, output};
use testbed::socks::SocksProxy;
use testbed::tls::Authority;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_client_certificate_is_shown_and_verification_can_be_skipped() {
    let authority = Authority::new().unwrap();
    let (gitlab, ca) = GitLab::start_with_mutual_tls(&authority).await.unwrap();
    let (shell, [certificate, key], [_, other]) =
        (Shell::on(gitlab), authority.issue().unwrap(), authority.issue().unwrap());
    for (name, pem) in
        [("ca", &ca), ("crt", &certificate), ("key", &key), ("other", &other), ("both", &(key.clone() + &certificate))]
    {
        shell.folder.write(name, pem).unwrap();
    }
    for (flags, code, says) in [
        ("--ca-file ca --client-cert crt --client-key key", 0, "0 hooks"),
        ("--ca-file ca --client-cert both", 0, "0 hooks"),
        ("--insecure-skip-verify --client-cert both", 0, "is not verified"),
        ("--client-cert both", 1, "invalid peer certificate"),
        ("--ca-file ca", 1, "GitLab is unavailable"),
        ("--ca-file ca --client-cert crt", 1, "no PEM private key"),
        ("--ca-file ca --client-cert crt --client-key other", 1, "is not that of the client certificate"),
    ] {
        let said = shell.run(&format!("list acme/shop {flags}"), "", code).stderr;
        assert!(said.contains(says), "{flags}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_gets_its_header_and_nobody_sees_it() {
    let shell = Shell::new().await;
    let apply = |flag: &str| {
        let mut command = shell.command("apply -v -f - --header");
        let ran = output(command.arg(flag).env("GATE", "Basic s3cr3t\n"), webhook("ci", json!({}))).unwrap();
        assert!(!ran.stderr.contains("s3cr3t"), "{ran:?}");
        ran
    };
    shell.gitlab.state().settings.gateway.requires_header = Some(("Authorization", "Basic s3cr3t".into()));
    shell.gitlab.fail_once("POST", Fault::Reply(error(422, "no such user: s3cr3t")));
    assert!(apply("Authorization=GATE").stderr.contains("no such user: [redacted]"));
    assert_eq!(apply("Authorization=GATE").code, Some(0));
    assert!(shell.gitlab.calls().iter().all(|call| call.request.header("PRIVATE-TOKEN") == Some(TOKEN)));

    for (flag, says) in [
        ("X-Other=GATE", "redirects are not followed"),
        ("Host=GATE", "glhook's own to set"),
        ("Authorization=Basic s3cr3t", "no such variable"),
        ("Authorization: Basic s3cr3t==", "takes NAME=VARIABLE"),
    ] {
        assert!(apply(flag).stderr.contains(says), "{flag}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_socks_proxy_comes_from_the_usual_variables() {
    let shell = Shell::new().await;
    let proxy = SocksProxy::to_port(shell.gitlab.url().rsplit(':').next().unwrap().parse().unwrap()).await.unwrap();
    // Nothing listens there, so only the proxy leads to the simulator.
    let url = format!("http://localhost:{}", free_port().unwrap());
    for (variable, exempt, code) in [("ALL_PROXY", "", 0), ("http_proxy", "", 0), ("ALL_PROXY", "localhost", 1)] {
        let mut list = shell.command("list acme/shop");
        let listed =
            output(list.env("GITLAB_URL", &url).env(variable, &proxy.url).env("NO_PROXY", exempt), "").unwrap();
        assert_eq!(listed.code, Some(code), "{listed:?}");
    }
}
