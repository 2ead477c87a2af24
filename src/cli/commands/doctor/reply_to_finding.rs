//! Turns GitLab's replies and errors into `glhook doctor`'s findings about the connection, the release and the token.
//! Nothing here calls GitLab.

use jiff::civil::Date;
use serde_json::Value;

use super::finding::{Finding, Status};
use crate::engine::{SyncError, require_supported};
use crate::gitlab::{Address, Feature, GitLabError, Version};

/// A token that expires within this many days gets a warning.
const EXPIRY_WARNING_DAYS: i32 = 14;
/// glhook works on a GitLab release that lacks these features, but the report names each one that is missing.
const LATER_FEATURES: [(&str, Feature); 3] = [
    ("the delivery log", Feature::DeliveryLog),
    ("resending", Feature::Resend),
    ("signing tokens", Feature::SigningToken),
];

/// Returns a finding for each step of reaching GitLab: the address, TLS and any gateway. `error` is the error of a
/// first request, if it failed. The findings then end with the step that the error points to.
pub fn connectivity(address: &Address, error: Option<&GitLabError>) -> Vec<Finding> {
    let has_tls = address.as_str().starts_with("https:");
    let tls = if has_tls {
        Finding::new("tls", Status::Ok, "the handshake succeeds")
    } else {
        Finding::new("tls", Status::Warning, "there is none, so the token travels in the clear; use https")
    };
    let mut steps = vec![
        Finding::new("address", Status::Ok, format!("{address} is reached")),
        tls,
        Finding::new("gateway", Status::Ok, "GitLab itself answers"),
    ];
    if let Some(error) = error {
        let FailedStep { name, advice } = failed_step(error, has_tls);
        if let Some(position) = steps.iter().position(|step| step.name == name) {
            steps.truncate(position);
        }
        let message = match advice {
            Some(advice) => format!("{error}; {advice}"),
            None => SyncError::from(error.clone()).message,
        };
        steps.push(Finding::new(name, Status::Failed, message));
    }
    steps
}

/// A `FailedStep` names the check under which `doctor` reports a failed request to GitLab, such as "tls" or "gateway".
struct FailedStep {
    name: &'static str,
    /// This tells the user how to fix the failed request. It is `None` if the message of the request's error already
    /// does so.
    advice: Option<&'static str>,
}

const GATEWAY_ADVICE: &str = "give the final address with any sub-path, and any header that a gateway needs with \
                              --header (headers in a connection)";

/// Works out from a request's error whether it failed at GitLab's address, at TLS, at a gateway or at the token.
fn failed_step(error: &GitLabError, has_tls: bool) -> FailedStep {
    match error {
        GitLabError::Unreachable(_)
        | GitLabError::Inconclusive(_)
        | GitLabError::TimedOut
        | GitLabError::TooLarge(_)
        | GitLabError::Busy { retry_after: None, .. } => failed_transport_step(&error.to_string(), has_tls),
        GitLabError::Tls(_) => FailedStep { name: "tls", advice: None },
        GitLabError::Intercepted(_) => FailedStep { name: "gateway", advice: Some(GATEWAY_ADVICE) },
        GitLabError::NoRoute => {
            FailedStep { name: "address", advice: Some("give the address of GitLab's own front page") }
        }
        GitLabError::Busy { .. } | GitLabError::RateLimited { .. } => FailedStep { name: "gateway", advice: None },
        _ => FailedStep { name: "token", advice: None },
    }
}

/// Works out whether a request that got no usable reply failed at the address, at TLS or at a gateway, by searching the
/// error's message. The phrases that are searched for come from rustls and from glhook's own GitLab client.
fn failed_transport_step(message: &str, has_tls: bool) -> FailedStep {
    let says = |phrase: &str| message.contains(phrase);
    let (name, advice) = if says("corrupt message") {
        ("tls", "that port does not speak TLS; correct it, or use http")
    } else if says("fatal alert") || (has_tls && says("connection broke")) {
        ("tls", "if it wants a client certificate, give --client-cert (clientCertificate in a connection)")
    } else if says("redirects are not followed") || says("not one that GitLab's API gives") {
        ("gateway", GATEWAY_ADVICE)
    } else if says("the server answered") {
        ("gateway", "GitLab is down behind the gateway, or the gateway cannot reach it")
    } else {
        ("address", "check GITLAB_URL, and HTTPS_PROXY, ALL_PROXY and NO_PROXY")
    };
    FailedStep { name, advice: Some(advice) }
}

/// Checks that glhook supports GitLab's release. `version` is `None` if the token is not allowed to read it.
pub fn release(version: Option<&Version>) -> Finding {
    let finding = |status, message: String| Finding::new("release", status, message);
    let Some(version) = version else {
        let oldest = Feature::HookDescription.since();
        let message =
            format!("the token may not read the version; glhook needs {oldest} or later, which --probe can confirm");
        return finding(Status::Warning, message);
    };
    if let Err(error) = require_supported(Some(version)) {
        return finding(Status::Failed, error.message);
    }
    let lacking = LATER_FEATURES.iter().filter(|(_, feature)| !version.release.has(*feature)).map(|(name, _)| *name);
    let lacking = Vec::from_iter(lacking).join(", ");
    if lacking.is_empty() {
        finding(Status::Ok, format!("GitLab {}", version.text))
    } else {
        finding(Status::Ok, format!("GitLab {}, which lacks {lacking}", version.text))
    }
}

/// Reports the token's kind, scopes and expiry. `token` and `user` are GitLab's JSON for the token and its user, or
/// null if the token may not read that. The findings name neither, so that the report can be shared.
pub fn token(token: &Value, user: &Value, today: Date) -> [Finding; 3] {
    let kind = if token["granular"] == true {
        "a fine-grained token"
    } else if token.is_null() {
        "an OAuth token, or a fine-grained one that may not read itself"
    } else if user["bot"] == true {
        "the token of a project, a group or a service account"
    } else {
        "a personal access token"
    };
    let admin = if user["is_admin"] == true { ", of an administrator" } else { "" };
    [Finding::new("token", Status::Ok, format!("{kind}{admin}")), scopes(token), expiry(token, today)]
}

fn scopes(token: &Value) -> Finding {
    let has = |scope: &str| token["scopes"].as_array().is_some_and(|scopes| scopes.contains(&scope.into()));
    let (status, message) = if has("api") {
        (Status::Ok, "it has api")
    } else if token.is_null() || token["granular"] == true {
        (Status::Skipped, "only --probe shows whether the token may write")
    } else if has("read_api") {
        (Status::Failed, "read_api will do for plan, list and import only; use one with api")
    } else {
        (Status::Failed, "it lacks api; use one that has it")
    };
    Finding::new("scopes", status, message)
}

fn expiry(token: &Value, today: Date) -> Finding {
    if token.is_null() {
        return Finding::new("expiry", Status::Skipped, "GitLab does not say");
    }
    let expires_on = token["expires_at"].as_str().and_then(|day| day.parse::<Date>().ok());
    let (status, message) = match expires_on {
        None => (Status::Ok, "it never expires".into()),
        Some(day) if (day - today).get_days() > EXPIRY_WARNING_DAYS => (Status::Ok, format!("it expires on {day}")),
        Some(day) => (Status::Warning, format!("it expires on {day}; replace it before then")),
    };
    Finding::new("expiry", status, message)
}
