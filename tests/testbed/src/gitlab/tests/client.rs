use serde_json::{Value, json};

use crate::gitlab::{GitLab, Reply, Request, Settings, TOKEN};

pub const SHOP: &str = "acme/shop";

/// Starts in process, with one project and receivers that answer 200.
pub fn gitlab() -> GitLab {
    let gitlab = GitLab::in_process("https://gitlab.test", |_| 200);
    gitlab.state().add_project(SHOP);
    gitlab
}

/// Starts in process as an empty GitLab 18.9, where [`Client::new`] is the administrator.
pub fn new_installation() -> GitLab {
    let gitlab = GitLab::in_process("https://gitlab.test", |_| 200);
    gitlab.state().settings = Settings::of_new_installation((18, 9));
    gitlab.state().add_root(TOKEN);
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

    /// Posts `body` to `path`, and returns the ID in the reply.
    pub async fn create(&self, path: &str, body: Value) -> u64 {
        self.expect(201, &format!("POST {path}"), body).await["id"].as_u64().unwrap()
    }

    /// Makes a token by posting to `path`, and returns a client that uses it.
    pub async fn issue(&self, path: &str, mut body: Value) -> Self {
        body["name"] = "test".into();
        let token = self.expect(201, &format!("POST {path}"), body).await;
        Self::with_token(self.gitlab, token["token"].as_str().unwrap())
    }

    /// Makes a user, and returns the ID and a client with the scope `api`.
    pub async fn add_user(&self, name: &str) -> (u64, Self) {
        let id = self.create("/users", json!({"username": name})).await;
        (id, self.issue(&format!("/users/{id}/personal_access_tokens"), json!({"scopes": ["api"]})).await)
    }

    /// Returns the full paths of the projects in a listing.
    pub async fn list(&self, path: &str) -> Value {
        let projects = self.get(path).await;
        projects.as_array().unwrap().iter().map(|project| project["path_with_namespace"].clone()).collect()
    }

    pub async fn get(&self, path: &str) -> Value {
        self.expect(200, &format!("GET {path}"), json!(null)).await
    }
}

pub fn header<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.headers.iter().find(|(sent, _)| *sent == name).map(|(_, value)| value.as_str())
}
