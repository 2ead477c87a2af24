//! A message names the cause that GitLab gave, and blames a gateway only when nothing else fits.

use serde_json::json;
use testbed::gitlab::{Fault, ReadOnly, Reply, error, message};
use testbed::kubernetes::resource;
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

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_gitlab_shuts_out_is_not_blamed_on_the_role() {
    let shell = Shell::new().await;
    for (why, advice) in [
        ("Your account has been blocked.", "unblock"),
        ("Your account is pending approval from your administrator and hence blocked.", "approve"),
        ("Your account has been deactivated by your administrator. Please log back in", "activate the token's user"),
        ("You (@ci) must accept the Terms of Service in order to perform this action.", "accept the terms"),
        ("Your primary email address is not confirmed. Please check your inbox", "confirm the"),
        ("Your password expired. Please access GitLab from a web browser", "new password"),
    ] {
        shell.gitlab.fail(&[], Fault::Reply(message(403, format!("403 Forbidden - {why}"))));
        for command in ["apply -f -", "list --system", "doctor"] {
            let ran = shell.run(command, &webhook("ci", json!({})), 1);
            let said = ran.stdout + &ran.stderr;
            assert!(said.contains(why) && said.contains(advice) && !said.contains("scope api"), "{command}: {said}");
        }
    }
}

/// Applies a webhook while GitLab gives `reply` to each request that has all of `parts`, and returns the error.
#[track_caller]
fn error_after(shell: &Shell, parts: &'static [&'static str], reply: Reply) -> String {
    shell.gitlab.fail(parts, Fault::Reply(reply));
    shell.run("apply -f -", &webhook("ci", json!({})), 1).stderr
}

#[tokio::test(flavor = "multi_thread")]
async fn every_cause_of_a_404_is_named() {
    let shell = Shell::new().await;
    for text in ["404 Project Not Found", "404 Group Not Found"] {
        let said = error_after(&shell, &["/projects"], message(404, text));
        for cause in ["renamed", "marked for deletion", "is a member", "IP restriction"] {
            assert!(said.contains(cause), "{said}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn gitlabs_own_refusal_is_quoted_whatever_its_status() {
    let shell = Shell::new().await;
    for (reply, text) in [
        (message(405, "Non GET methods are not allowed for moved projects"), "moved projects"),
        (message(403, "403 Forbidden - IP address is not allowed"), "have this address allowed"),
        (message(409, "409 Conflict: Resource lock"), "Resource lock"),
        (message(503, "Gitaly is overloaded"), "Gitaly is overloaded"),
        (message(503, "Back at six").header("Retry-After", 900), "read-only (Back at six)"),
        (message(403, "403 Forbidden - This organization is under maintenance"), "GitLab is read-only"),
        (message(503, "Gitaly is overloaded").header("Retry-After", 600), "Gitaly is overloaded"),
    ] {
        let said = error_after(&shell, &["POST"], reply);
        assert!(said.contains(text) && !said.contains("in the way"), "{said}");
    }
    assert!(error_after(&shell, &["POST"], Reply::text(405, "<html>")).contains("a gateway or proxy is in the way"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_takes_no_writes_is_not_blamed_on_the_role() {
    let shell = Shell::new().await;
    let group_webhook = |name: &str| {
        resource("GroupWebhook", "ci", json!({"group": "acme", "url": "https://ci.test/", "name": name})).to_string()
    };
    shell.run("apply -f -", &group_webhook("ci"), 0);
    let assert_advice = |advice: &str| {
        for command in ["apply -f -", "delete -f -", "test --group acme ci"] {
            let said = shell.run(command, &group_webhook("edited"), 1).stderr;
            assert!(said.contains(advice), "{command}: {said}");
        }
    };
    shell.gitlab.state().set_archived("acme", true);
    assert_advice("unarchive");
    shell.gitlab.state().set_archived("acme", false);

    shell.gitlab.inject(|request| request.is_write().then(|| Fault::Reply(message(403, "403 Forbidden"))));
    assert_advice("Owner on a group");

    // The simulator follows 18.9, where the hooks of a group that is marked for deletion stay writable.
    let marked = Reply::json(200, json!({"id": 1, "full_path": "acme", "marked_for_deletion_on": "2027-01-01"}));
    let mut follows_write = false;
    shell.gitlab.inject(move |request| {
        let is_lookup = follows_write && request.query("with_projects").is_some();
        follows_write = request.is_write();
        if is_lookup {
            return Some(Fault::Reply(marked.clone()));
        }
        request.is_write().then(|| Fault::Reply(message(403, "403 Forbidden")))
    });
    assert_advice("restore");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_gitlab_is_named_by_every_command_that_writes() {
    for (read_only, text) in
        [(ReadOnly::Replica, "on a read-only instance"), (ReadOnly::Maintenance("Back at six".into()), "Back at six")]
    {
        let shell = Shell::new().await;
        shell.run("apply -f -", &webhook("ci", json!({})), 0);
        shell.gitlab.state().settings.read_only = Some(read_only);
        for command in ["apply -f -", "delete -f -", "test acme/shop ci", "doctor acme/shop --probe"] {
            shell.gitlab.take_calls();
            let ran = shell.run(command, &webhook("ci", json!({"name": "edited"})), 1);
            let said = ran.stdout + &ran.stderr;
            assert!(said.contains("GitLab is read-only") && said.contains(text), "{command}: {said}");
            assert!(!said.contains("proxy") && !said.contains("may be left"), "{command}: {said}");
            assert_eq!(shell.writes(), 1, "{command}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_reads_maintenance_mode_with_an_administrators_token() {
    let shell = Shell::new().await;
    shell.gitlab.inject(|request| {
        let body = match request.path() {
            "/api/v4/user" => json!({"is_admin": true}),
            "/api/v4/application/settings" => {
                json!({"maintenance_mode": true, "maintenance_mode_message": "Back at six"})
            }
            _ => return None,
        };
        Some(Fault::Reply(Reply::json(200, body)))
    });
    let said = shell.run("doctor", "", 1).stdout;
    assert!(said.contains("GitLab is read-only") && said.contains("Back at six"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn every_cause_of_a_refused_url_is_named() {
    let shell = Shell::new().await;
    for text in ["Invalid url given", "Interpolated url is blocked: Host cannot be resolved or invalid"] {
        let said = error_after(&shell, &["POST"], error(422, text));
        for cause in ["local and private", "listed hosts", "look up"] {
            assert!(said.contains(cause), "{said}");
        }
        let said = shell.run("doctor acme/shop --probe", "", 1).stdout;
        assert!(said.contains("allow glhook-doctor.invalid") && said.contains(text), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn allowing_the_host_that_doctor_names_lets_it_probe() {
    let shell = Shell::new().await;
    let probe = "doctor acme/shop --probe --requests-per-second 1000";
    shell.gitlab.state().settings.deny_all_requests = true;
    assert!(shell.run(probe, "", 1).stdout.contains("allow glhook-doctor.invalid"));
    shell.gitlab.state().settings.allowed_hosts = vec!["glhook-doctor.invalid".into()];
    shell.run(probe, "", 0);
}
