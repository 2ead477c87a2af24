use serde_json::{Value, json};

use crate::gitlab::{GitLab, Reply, Request, TOKEN};

pub const SHOP: &str = "acme/shop";

/// Starts in process, with one project and receivers that answer 200.
pub fn gitlab() -> GitLab {
    let gitlab = GitLab::in_process("https://gitlab.test", |_| 200);
    gitlab.state().add_project(SHOP);
    gitlab
}

/// Calls the API with one token.
pub struct Client<'a> {
    gitlab: &'a GitLab,
    token: String,
}

impl<'a> Client<'a> {
    pub fn new(gitlab: &'a GitLab) -> Self {
        Self::with_token(gitlab, TOKEN)
    }

    pub fn with_token(gitlab: &'a GitLab, token: &str) -> Self {
        Self { gitlab, token: token.into() }
    }

    /// `line` is a method and a path under `/api/v4`. A null body is not sent.
    pub async fn send(&self, line: &str, body: Value) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request { method: method.into(), target: format!("/api/v4{path}"), ..Request::default() };
        request.headers.insert("private-token".into(), self.token.clone());
        if !body.is_null() {
            request.headers.insert("content-type".into(), "application/json".into());
            request.body = body.to_string();
        }
        self.gitlab.answer(request).await
    }

    pub async fn status(&self, line: &str) -> u16 {
        self.send(line, Value::Null).await.status
    }

    /// Returns the body of a reply that must have this status.
    pub async fn expect(&self, status: u16, line: &str, body: Value) -> Value {
        let reply = self.send(line, body).await;
        assert_eq!(reply.status, status, "{line}: {}", reply.body);
        serde_json::from_str(&reply.body).unwrap_or_default()
    }

    pub async fn get(&self, path: &str) -> Value {
        self.expect(200, &format!("GET {path}"), json!(null)).await
    }
}

pub fn header<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.headers.iter().find(|(sent, _)| *sent == name).map(|(_, value)| value.as_str())
}
