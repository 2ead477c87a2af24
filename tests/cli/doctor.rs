//! `doctor`.

use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};
use testbed::gitlab::Deviation::*;
use testbed::gitlab::{Fault, GitLab, Reply, Token};
use testbed::process::{Process, free_port};
use testbed::tls::Authority;
use testbed::wait_for;

use crate::shell::*;

const PROBE: &str = "doctor acme/shop --probe --requests-per-second 1000";

fn with_status<'a>(report: &'a Value, status: &str) -> Vec<&'a Value> {
    let all = ["checks", "rules"].into_iter().flat_map(|part| report[part].as_array().unwrap());
    all.filter(|finding| finding["status"] == status).collect()
}

fn names<'a>(report: &'a Value, status: &str) -> Vec<&'a str> {
    with_status(report, status).iter().map(|finding| finding["name"].as_str().unwrap()).collect()
}

#[track_caller]
fn assert_fails(shell: &Shell, args: &str, name: &str, says: &str) {
    let report = shell.json(args, "", 1);
    assert_eq!(names(&report, "failed"), [name], "{report}");
    assert!(with_status(&report, "failed")[0]["message"].as_str().unwrap().contains(says), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rule_holds_on_a_hook_that_has_no_event_and_touches_no_other() {
    for (version, token, skipped) in [
        ((19, 4), Token::default(), 0),
        ((19, 4), Token { german: true, ..Token::fine_grained() }, 2),
        ((17, 1), Token::default(), 3),
    ] {
        let shell = Shell::new().await;
        shell.gitlab.state().settings.version = version;
        shell.set_token(token);
        shell.gitlab.add_hook(SHOP, json!({"url": "https://me:s3cr3t@a.test/", "token": "s3cr3t"}));
        let others = shell.gitlab.hooks(SHOP);
        shell.run("doctor acme/shop", "", 0);
        assert_eq!(shell.writes(), 0);

        let report = shell.json(PROBE, "", 0);
        assert_eq!((&report["ok"], names(&report, "skipped").len()), (&json!(true), skipped), "{report}");
        for call in shell.gitlab.take_calls().iter().filter(|call| call.is_write()) {
            let is_on = |(name, value): (&String, &Value)| name.ends_with("_events") && *value == true;
            assert!(call.after[1..].iter().all(|hook| !hook.attributes.as_object().unwrap().iter().any(is_on)));
            assert!(call.after[0] == others[0] && !call.request.target.contains("/test"));
        }
        assert_eq!(shell.gitlab.hooks(SHOP), others);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rule_that_is_changed_is_named_and_no_other() {
    let changes = [
        CreateDropsHeaders,
        DescriptionIsCut,
        TokenIsShown,
        ListShowsKeys,
        UpdateResetsVerification,
        SameUrlClearsHeaders,
        UpdateReplacesHeaders,
        RemovingAKeyDoesNothing,
        VariableInUseCanChange,
        NewUrlKeepsVariables,
        NewUrlKeepsHeaders,
        NewUrlKeepsToken,
        NewUrlAlwaysClearsToken,
        NullKeepsToken,
        Other404("404 Not found"),
        Other404("Custom header Not Found"),
        Other404("Project Not Found"),
        Other404(r#""error":"404"#),
    ];
    let shell = Shell::new().await;
    let faithful = shell.json(PROBE, "", 0);
    assert_eq!(names(&faithful, "holds").len(), changes.len());
    for (change, rule) in changes.into_iter().zip(names(&faithful, "holds")) {
        shell.gitlab.state().settings.deviation = Some(change);
        let report = shell.json(PROBE, "", 1);
        assert_eq!((names(&report, "differs"), names(&report, "failed")), (vec![rule], vec![]), "{change:?}");
        assert_eq!(shell.gitlab.hooks(SHOP), []);
    }
    shell.gitlab.state().settings.deviation = Some(CreateTurnsPushOn);
    assert_fails(&shell, PROBE, "scratch-hook", "turned an event on");
    assert_eq!(shell.gitlab.hooks(SHOP), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scratch_hook_goes_after_a_failure_or_a_signal_or_is_named() {
    let shell = Shell::new().await;
    for (method, name) in [("POST", "scratch-hook"), ("PUT", "mark-round-trip")] {
        shell.gitlab.fail_once(method, Fault::CommitThenDrop);
        assert_fails(&shell, PROBE, name, "the connection broke");
        assert_eq!(shell.gitlab.hooks(SHOP), []);
    }

    shell.gitlab.take_calls();
    shell.gitlab.fail_once("PUT", Fault::Hang);
    let mut probe = Process::spawn(&mut shell.command(PROBE), shell.folder.path().join("log")).unwrap();
    let hanging = async || shell.gitlab.calls().into_iter().find(|call| call.status.is_none()).context("no PUT");
    wait_for(Duration::from_secs(60), hanging).await.unwrap();
    probe.signal("INT").unwrap();
    assert_eq!((probe.wait_for_exit().await.unwrap().code(), shell.gitlab.hooks(SHOP)), (Some(130), vec![]));

    shell.gitlab.inject(|request| {
        (request.method == "DELETE" && !request.target.contains('_'))
            .then(|| Fault::Reply(testbed::gitlab::message(403, "403 Forbidden")))
    });
    assert_fails(&shell, PROBE, "clean-up", "delete it in GitLab");
    assert!(names(&shell.json("doctor acme/shop", "", 0), "warning").contains(&"leftover"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_address_certificate_or_gateway_is_named_with_its_fix() {
    let shell = Shell::new().await;
    let at = |url: String| format!("doctor --gitlab-url {url}");
    assert_fails(&shell, &at(format!("http://127.0.0.1:{}", free_port().unwrap())), "address", "GITLAB_URL");
    assert_fails(&shell, &at(format!("{}/acme", shell.gitlab.url())), "address", "front page");
    assert_fails(&shell, &at(shell.gitlab.url().replace("http", "https")), "tls", "does not speak TLS");
    assert_fails(&shell, "doctor --ca-file absent", "settings", "cannot read absent");
    shell.gitlab.state().settings.gateway.decodes_slashes = true;
    assert_fails(&shell, "doctor acme/shop", "role", "decodes %2F");
    for refusal in
        [Reply::text(302, ""), Reply::text(401, "<html>"), Reply::text(403, "<html>"), Reply::text(200, "<html>")]
    {
        shell.gitlab.state().settings.gateway.refuses = Some(("/", refusal));
        assert_fails(&shell, "doctor", "gateway", "--header");
    }

    let (gitlab, ca) = GitLab::start_with_mutual_tls(&Authority::new().unwrap()).await.unwrap();
    let shell = Shell::on(gitlab);
    shell.folder.write("ca", ca).unwrap();
    assert_fails(&shell, "doctor", "tls", "--ca-file");
    assert_fails(&shell, "doctor --ca-file ca", "tls", "--client-cert");
    assert_fails(
        &shell,
        &(at(shell.gitlab.url().replace("127.0.0.1", "localhost")) + " --ca-file ca"),
        "tls",
        "a name that",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_release_token_or_role_is_named_with_its_fix() {
    let shell = Shell::new().await;
    for (token, name, says) in [
        (Token { revoked: true, ..Token::default() }, "token", "neither expired nor revoked"),
        (Token { read_only: true, ..Token::default() }, "scopes", "use one with api"),
        (Token { developer: true, ..Token::default() }, "role", "Maintainer"),
    ] {
        shell.set_token(token);
        assert_fails(&shell, PROBE, name, says);
    }
    shell.set_token(Token {
        expires_at: Some((jiff::Zoned::now().date() + jiff::Span::new().days(2)).to_string()),
        ..Token::default()
    });
    assert!(names(&shell.json("doctor", "", 0), "warning").contains(&"expiry"));
    assert_fails(&shell, "doctor acme", "role", "it is a group");
    shell.gitlab.state().settings.version = (17, 0);
    assert_fails(&shell, PROBE, "release", "needs GitLab 17.1");
    assert_eq!(shell.writes(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_administrators_token_without_admin_mode_gets_a_warning() {
    let shell = Shell::new().await;
    shell.set_token(Token::admin());
    for admin_mode in [false, true] {
        shell.gitlab.state().settings.admin_mode = admin_mode;
        assert_eq!(names(&shell.json("doctor acme/shop", "", 0), "warning").contains(&"admin-mode"), admin_mode);
    }
}
