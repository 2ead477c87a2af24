use serde_json::json;

use super::client::{Client, SHOP, header, new_installation};

#[tokio::test]
async fn scopes_decide_before_roles() {
    let gitlab = new_installation();
    gitlab.state().add_project(SHOP);
    let root = Client::new(&gitlab);
    let lines = ["GET /personal_access_tokens/self", "GET /user", "GET /groups/acme/hooks", "POST /groups/acme/hooks"];
    for (scope, statuses) in [
        ("api", [200, 200, 200, 400]),
        ("read_api", [200, 200, 200, 403]),
        ("read_user", [200, 200, 403, 403]),
        ("read_repository", [200, 403, 403, 403]),
    ] {
        let bot = root.issue("/groups/acme/access_tokens", json!({"scopes": [scope], "access_level": 50})).await;
        for (line, status) in lines.into_iter().zip(statuses) {
            assert_eq!(bot.status(line).await, status, "{scope}: {line}");
        }
    }
}

#[tokio::test]
async fn in_admin_mode_an_administrator_needs_its_scope() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    let (id, boss) = root.add_user("boss").await;
    root.expect(200, &format!("PUT /users/{id}"), json!({"admin": true})).await;
    assert_eq!(boss.get("/license").await, json!(null));

    root.expect(200, "PUT /application/settings", json!({"admin_mode": true})).await;
    assert_eq!(boss.get("/user").await["is_admin"], true);
    assert_eq!(boss.status("GET /hooks").await, 403);
    assert_eq!(root.get("/application/settings").await["admin_mode"], true);
}

#[tokio::test]
async fn a_token_stops_with_its_account_its_revocation_or_its_last_day() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    let (id, alice) = root.add_user("alice").await;
    for (action, status) in [("block", 403), ("unblock", 200), ("deactivate", 403), ("activate", 200)] {
        root.expect(201, &format!("POST /users/{id}/{action}"), json!(null)).await;
        assert_eq!(alice.status("GET /version").await, status);
    }
    assert_eq!(alice.status("DELETE /personal_access_tokens/self").await, 204);
    assert_eq!(alice.status("GET /version").await, 401);

    let of_the_past = json!({"scopes": ["api"], "expires_at": "2020-01-01"});
    let expired = root.issue(&format!("/users/{id}/personal_access_tokens"), of_the_past).await;
    assert_eq!(expired.status("GET /version").await, 401);
}

#[tokio::test]
async fn a_limit_counts_for_each_user_and_a_404_counts_too() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    root.expect(200, "PUT /application/settings", json!({"project_api_limit": 1})).await;
    for name in ["alice", "bob"] {
        let (_, user) = root.add_user(name).await;
        assert_eq!(user.status("GET /projects/404").await, 404);
        let refusal = user.send("GET /projects/404", json!(null)).await;
        assert_eq!(refusal.status, 429);
        assert_eq!(header(&refusal, "Retry-After"), Some("60"));
    }
}
