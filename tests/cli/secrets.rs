//! Secret values: from flags, in any encoding, and beside their encrypted copies.

use serde_json::{Value, json};
use testbed::gitlab::Token;
use testbed::kubernetes::{secret, secret_ref};
use testbed::process::output;
use testbed::receiver::Receiver;

use crate::shell::*;

fn with_token() -> String {
    webhook("ci", json!({"token": secret_ref("ci", "token")}))
}

fn token_in(shell: &Shell) -> String {
    shell.gitlab.hooks(SHOP)[0].token.clone().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_variable_or_a_file_stands_in_for_a_key_however_it_was_saved() {
    let shell = Shell::new().await;
    let applied = output(shell.command("apply -f - --secret-env ci/token=HOOK").env("HOOK", "s3cr3t"), with_token());
    assert_eq!((applied.unwrap().code, &*token_in(&shell)), (Some(0), "s3cr3t"));
    let utf16 = Vec::from_iter("\u{feff}s3cr3t\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    for saved in [b"s3cr3t\n".to_vec(), "\u{feff}s3cr3t\r\n".into(), utf16] {
        shell.folder.write("token.txt", saved).unwrap();
        let overridden = with_token() + &secret("ci", json!({"token": "other"})).to_string();
        assert_eq!(shell.run("plan -f - --secret-file ci/token=token.txt", &overridden, 0).stdout, "");
    }
    for (flags, says) in [
        ("--secret-env ci/token=s3cr3t", "no such variable"),
        ("--secret-file ci/token=s3cr3t", "no such file"),
        ("--secret-env token=s3cr3t", "takes SECRET/KEY=VARIABLE"),
        ("--secret-file ci/tokn=token.txt", "nothing in the input refers to that key"),
    ] {
        assert!(shell.run(&format!("apply -f - {flags}"), &with_token(), 1).stderr.contains(says), "{flags}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_wrong_in_a_secret_fails_every_command_alike() {
    let shell = Shell::new().await;
    let holding =
        |data: &Value| json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "ci"}, "data": data});
    for (data, says) in [
        (json!({"tokn": "YQ=="}), "that Secret has tokn"),
        (json!({"token": "Y2Fm6Q=="}), "is not UTF-8"),
        (json!({"token": "YQBiAA=="}), "UTF-16"),
    ] {
        for command in ["validate", "plan", "apply"] {
            let said = shell.run(&format!("{command} -f -"), &format!("{}{}", with_token(), holding(&data)), 1).stderr;
            assert!(said.contains(says), "{said}");
        }
    }
    shell.run("apply -f -", &format!("{}{}", with_token(), holding(&json!({"token": "//5hAGIA"}))), 0);
    assert_eq!(token_in(&shell), "ab");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_decrypted_copy_stands_in_for_an_encrypted_file() {
    let shell = Shell::new().await;
    let mut encrypted = secret("ci", json!({"token": "ENC[AES256_GCM,data:abc,type:str]"}));
    encrypted["sops"] = json!({"version": "3.9.0"});
    shell.folder.write("all.json", format!("{}{encrypted}", with_token())).unwrap();
    assert!(shell.run("apply -f .", "", 1).stderr.contains("is encrypted"));
    for files in ["-f . -f -", "-f - ."] {
        shell.run(&format!("apply {files}"), &secret("ci", json!({"token": "s3cr3t"})).to_string(), 0);
    }
    assert_eq!(token_in(&shell), "s3cr3t");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_another_token_wrote_is_never_called_unchanged() {
    let mut shell = Shell::new().await;
    let input =
        |value| webhook("ci", json!({"url": "https://a.test/{k}", "urlVariables": [{"name": "k", "value": value}]}));
    shell.run("apply -f -", &input("old"), 0);
    shell.token = "glpat-reader";
    shell.set_token(Token { read_only: true, ..Token::default() });
    let plan = shell.run("plan -f -", &input("new"), 0);
    assert!(plan.stdout.contains("not compared: urlVariables[k]"), "{plan:?}");
    assert_eq!(plan.stderr, "Plan: 1 not fully compared.\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn events_hides_a_payload_made_from_a_template_that_holds_a_credential() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    let template = json!({"routing_key": "0123456789abcdef0123456789abcdef"}).to_string();
    shell.gitlab.add_hook(SHOP, json!({"url": receiver.url(), "name": "ci", "custom_webhook_template": template}));
    shell.run("test acme/shop ci", "", 0);
    assert_eq!(shell.json("events acme/shop ci", "", 0)[0]["request_data"], "[redacted]");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_from_a_secret_is_never_printed() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    let with = |template: Value| webhook("ci", json!({"url": receiver.url(), "customWebhookTemplateFrom": template}));
    let holding = |key: &str| secret("ci", json!({"body": format!("{{\"key\": \"{key}\"}}\n")})).to_string();
    let input = with(secret_ref("ci", "body"));
    assert!(shell.run("plan -f -", &input, 2).stdout.contains("+ customWebhookTemplate\n"));
    for key in ["s3cr3t-routing-key", "s3cr3t-rotated-key"] {
        assert!(
            shell.run("apply -f -", &(input.clone() + &holding(key)), 0).stdout.contains(" customWebhookTemplate\n")
        );
        assert_eq!(shell.gitlab.hooks(SHOP)[0].text("custom_webhook_template"), format!("{{\"key\": \"{key}\"}}"));
    }
    assert!(shell.run("plan -f -", &input, 0).stdout.contains("not compared: at least customWebhookTemplate"));

    receiver.answer(400, "unknown key s3cr3t-rotated-key");
    shell.run("test acme/shop ci", "", 3);
    assert_eq!(shell.json("events acme/shop ci", "", 3)[0]["request_data"], "[redacted]");
    assert_eq!(shell.json("plan -f -", &with(Value::Null), 2)["hooks"][0]["changes"][0]["operation"], "remove");

    let open = |text: &str| {
        let map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "ci"}, "data": {"body": text}});
        with(json!({"configMapKeyRef": {"name": "ci", "key": "body"}})) + &map.to_string()
    };
    shell.run("apply -f -", &open(r#"{"a": "open"}"#), 0);
    assert!(shell.run("plan -f -", &open(r#"{"a": "edited"}"#), 2).stdout.contains("edited"));
    assert!(shell.run("validate -f -", &open(&"x".repeat(4097)), 1).stderr.contains("1 to 4096 characters"));
}
