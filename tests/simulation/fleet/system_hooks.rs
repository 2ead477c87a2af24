//! These tests have a SystemWebhook, whose hook belongs to no project or group.

use serde_json::json;
use testbed::gitlab::{TOKEN, Token};

use super::fixture::{SECOND, settings, with_fleet};
use crate::simulation::reference_model::{id_of, reason};
use crate::simulation::workload::manifests;

#[test]
fn a_system_webhook_recovers_once_its_token_is_an_administrators_again() {
    with_fleet(1000, async |fleet| {
        let set_token = |token| fleet.servers.gitlab.state().tokens.insert(TOKEN.into(), token);
        let says = |expected: &str| reason(&fleet.get(&id_of("a/i0"))) == expected;
        set_token(Token::admin());
        fleet.create(manifests::object("SystemWebhook", "a/i0", settings("10s", json!({}))));
        fleet.start();
        fleet.until("it is Ready", SECOND, || says("Synced")).await;
        let hooks = fleet.hooks("/");

        set_token(Token::default());
        fleet.until("it is refused", SECOND, || says("Unauthorized")).await;
        set_token(Token::admin());
        fleet.until("it is Ready again", SECOND, || says("Synced")).await;
        assert_eq!(fleet.hooks("/"), hooks);
    });
}
