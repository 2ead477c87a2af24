//! What GitLab's answers say of the way to it, its release and the token. Pure.

use jiff::civil::Date;
use serde_json::Value;

use super::finding::{Finding, Status};
use crate::engine::{SyncError, require_supported};
use crate::gitlab::{Address, Feature, GitLabError, Version};

const EXPIRY_WARNING_DAYS: i32 = 14;
const LATER_FEATURES: [(&str, Feature); 3] = [
    ("the delivery log", Feature::DeliveryLog),
    ("resending", Feature::Resend),
    ("signing tokens", Feature::SigningToken),
];

/// The steps up to the first that `refusal` shows to fail.
pub fn connectivity(address: &Address, refusal: Option<&GitLabError>) -> Vec<Finding> {
    let has_tls = address.as_str().starts_with("https:");
    let mut steps = vec![
        Finding::new("address", Status::Ok, format!("{address} is reached")),
        match has_tls {
            true => Finding::new("tls", Status::Ok, "the handshake succeeds"),
            false => {
                Finding::new("tls", Status::Warning, "there is none, so the token travels in the clear; use https")
            }
        },
        Finding::new("gateway", Status::Ok, "GitLab itself answers"),
    ];
    if let Some(error) = refusal {
        let (name, cure) = failed_step(error, has_tls);
        steps.truncate(steps.iter().position(|step| step.name == name).unwrap_or(steps.len()));
        let message = cure.map_or_else(|| SyncError::from(error.clone()).message, |cure| format!("{error}; {cure}"));
        steps.push(Finding::new(name, Status::Failed, message));
    }
    steps
}

/// The step, and a cure where there is a better one than the usual. The texts are glhook's own and rustls's.
fn failed_step(error: &GitLabError, has_tls: bool) -> (&'static str, Option<&'static str>) {
    const CERTIFICATE: &str =
        "if it wants a client certificate, give --client-cert (clientCertificate in a connection)";
    const HEADERS: &str = "give the final address with any sub-path, and what a gateway wants with --header \
                           (headers in a connection)";
    let says = |text: &str| error.to_string().contains(text);
    let (name, cure) = match error {
        GitLabError::Unreachable(_) | GitLabError::Inconclusive(_) => match () {
            () if says("not valid for name") => ("tls", "use a name that its certificate has"),
            () if says("certificate expired") => ("tls", "renew its certificate"),
            () if says("invalid peer certificate") => ("tls", "give its CA with --ca-file (caBundle in a connection)"),
            () if says("corrupt message") => ("tls", "that port does not speak TLS; correct it, or use http"),
            () if says("fatal alert") || has_tls && says("connection broke") => ("tls", CERTIFICATE),
            () if says("redirects are not followed") || says("not one that GitLab's API gives") => ("gateway", HEADERS),
            () if says("the server answered") => ("gateway", "GitLab is down behind it, or it cannot reach GitLab"),
            () => ("address", "check GITLAB_URL, and HTTPS_PROXY, ALL_PROXY and NO_PROXY"),
        },
        GitLabError::Intercepted(_) => ("gateway", HEADERS),
        GitLabError::NoRoute => ("address", "give the address of GitLab's own front page"),
        GitLabError::Busy { .. } | GitLabError::RateLimited { .. } => return ("gateway", None),
        _ => return ("token", None),
    };
    (name, Some(cure))
}

pub fn release(version: Option<&Version>) -> Finding {
    let finding = |status, message: String| Finding::new("release", status, message);
    let Some(version) = version else {
        let oldest = Feature::HookDescription.since();
        return finding(
            Status::Warning,
            format!("the token may not read it; glhook needs {oldest}, which --probe shows"),
        );
    };
    if let Err(error) = require_supported(Some(version)) {
        return finding(Status::Failed, error.message);
    }
    let lacking = LATER_FEATURES.iter().filter(|(_, feature)| !version.release.has(*feature)).map(|(name, _)| *name);
    finding(
        Status::Ok,
        match Vec::from_iter(lacking).join(", ") {
            lacking if lacking.is_empty() => format!("GitLab {}", version.text),
            lacking => format!("GitLab {}, which lacks {lacking}", version.text),
        },
    )
}

/// From what GitLab says of the token and of its user. It repeats no name of either.
pub fn token(token: &Value, user: &Value, today: Date) -> [Finding; 3] {
    let kind = match () {
        () if token["granular"] == true => "a fine-grained token",
        () if token.is_null() => "an OAuth token, or a fine-grained one that may not read itself",
        () if user["bot"] == true => "the token of a project, a group or a service account",
        () => "a personal access token",
    };
    let whose = if user["is_admin"] == true { ", of an administrator" } else { "" };
    [Finding::new("token", Status::Ok, format!("{kind}{whose}")), scopes(token), expiry(token, today)]
}

fn scopes(token: &Value) -> Finding {
    let has = |scope: &str| token["scopes"].as_array().is_some_and(|scopes| scopes.contains(&scope.into()));
    let (status, message) = match () {
        () if has("api") => (Status::Ok, "it has api"),
        () if token.is_null() || token["granular"] == true => {
            (Status::Skipped, "only --probe shows whether it may write")
        }
        () if has("read_api") => (Status::Failed, "read_api will do for plan, list and import only; use one with api"),
        () => (Status::Failed, "it lacks api; use one that has it"),
    };
    Finding::new("scopes", status, message)
}

fn expiry(token: &Value, today: Date) -> Finding {
    let (status, message) = match token["expires_at"].as_str().and_then(|day| day.parse::<Date>().ok()) {
        _ if token.is_null() => (Status::Skipped, "GitLab does not say".into()),
        None => (Status::Ok, "it never expires".into()),
        Some(day) if (day - today).get_days() > EXPIRY_WARNING_DAYS => (Status::Ok, format!("it expires on {day}")),
        Some(day) => (Status::Warning, format!("it expires on {day}; replace it before then")),
    };
    Finding::new("expiry", status, message)
}
