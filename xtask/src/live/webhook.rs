//! A webhook as a scenario wants it: its manifests, and what each of its deliveries must carry.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use testbed::kubernetes::{resource, secret, secret_ref};

use super::receiver::{Delivery, Inbox};

/// Every value that comes from a Secret starts with this, so one search finds any of them in glhook's output.
pub const SECRET_PREFIX: &str = "s3cr3t";
pub const SECRET_HEADER: &str = "X-Api-Key";
pub const LITERAL_HEADER: &str = "X-Team";
pub const VARIABLE: &str = "path";
/// This is the time between checks, and between a Set's listings.
pub const INTERVAL: &str = "2s";

#[derive(Clone)]
pub struct Webhook {
    pub kind: &'static str,
    pub name: String,
    pub url: String,
    pub token: String,
    pub variable: String,
    pub secret_header: String,
    pub literal_header: Option<&'static str>,
    /// These fields of the spec name the project or group, and hold whatever else a scenario sets.
    pub fields: Value,
}

pub fn secret_value(name: &str) -> String {
    format!("{SECRET_PREFIX}-{name}")
}

impl Webhook {
    /// Returns a webhook for pushes that has a token, two headers and a URL variable.
    pub fn new(kind: &'static str, name: &str, inbox: &Inbox, fields: Value) -> Self {
        Self {
            kind,
            name: name.into(),
            url: format!("{}/{name}/{{{VARIABLE}}}", inbox.url),
            token: secret_value("token"),
            variable: secret_value("variable"),
            secret_header: secret_value("header"),
            literal_header: Some("shop"),
            fields,
        }
    }

    pub fn spec(&self) -> Value {
        let mut headers = vec![json!({"name": SECRET_HEADER, "valueFrom": secret_ref(&self.name, "header")})];
        headers.extend(self.literal_header.map(|value| json!({"name": LITERAL_HEADER, "value": value})));
        let mut spec = json!({
            "url": self.url,
            "events": ["push"],
            "interval": INTERVAL,
            "token": secret_ref(&self.name, "token"),
            "customHeaders": headers,
            "urlVariables": [{"name": VARIABLE, "valueFrom": secret_ref(&self.name, "variable")}],
        });
        testbed::merge_patch(&mut spec, &self.fields);
        spec
    }

    pub fn secret(&self) -> Value {
        secret(&self.name, json!({"token": self.token, "header": self.secret_header, "variable": self.variable}))
    }

    pub fn manifests(&self) -> [Value; 2] {
        [self.secret(), resource(self.kind, &self.name, self.spec())]
    }

    /// Returns the request with which somebody would make the same hook through GitLab's API.
    pub fn as_hook(&self) -> Value {
        let mut headers = vec![json!({"key": SECRET_HEADER, "value": self.secret_header})];
        headers.extend(self.literal_header.map(|value| json!({"key": LITERAL_HEADER, "value": value})));
        json!({
            "url": self.url,
            "name": self.name,
            "push_events": true,
            "token": self.token,
            "custom_headers": headers,
            "url_variables": [{"key": VARIABLE, "value": self.variable}],
        })
    }

    /// Tells whether a delivery came through this webhook's hook, whatever hidden values it carried.
    pub fn is_source_of(&self, delivery: &Delivery) -> bool {
        delivery.target.starts_with(&format!("/{}/", self.name))
    }

    /// Succeeds if a delivery carries exactly this webhook's hidden values.
    pub fn check(&self, delivery: &Delivery) -> Result<()> {
        let path = format!("/{}/{}", self.name, self.variable);
        ensure!(delivery.target == path, "a delivery went to {}, and should go to {path}", delivery.target);
        let headers = [
            ("X-Gitlab-Token", Some(self.token.as_str())),
            (SECRET_HEADER, Some(self.secret_header.as_str())),
            (LITERAL_HEADER, self.literal_header),
        ];
        for (name, expected) in headers {
            let found = delivery.header(name);
            ensure!(found == expected, "a delivery has {found:?} in {name}, and should have {expected:?}");
        }
        Ok(())
    }
}
