//! These invariants must hold for each request that the operator sends to GitLab, whatever becomes of it.

use std::collections::BTreeMap;
use std::time::Duration;

use testbed::gitlab::{Reply, Request};
use tokio::time::Instant;

use crate::simulation::history::{CheckResult, require};

const SECRET_WITH_URL: &str = "a request that carries a secret carries the URL";
const PAUSE: &str = "a 429 pauses every request with its token";

/// A pause is forgotten with the token's last client, as when a connection is made again, so a process may overrun this
/// many of them.
const TOLERATED_OVERRUNS: u32 = 2;

/// Checks that no secret is sent by itself. It would go to wherever a maintainer has just pointed the hook.
pub fn sends_no_secret_alone(request: &Request) -> CheckResult {
    if !request.body.contains("s3cr3t") {
        return Ok(());
    }
    let body = request.json();
    let fields = ["token", "signing_token", "custom_headers", "url_variables", "value"];
    let has_secret = fields.iter().any(|field| body[field].to_string().contains("s3cr3t"));
    require!(!has_secret || body["url"].is_string(), SECRET_WITH_URL, "", "{} lacks it", request.path());
    Ok(())
}

/// `Pauses` holds the waits that GitLab's limit on a whole token has asked of one process.
#[derive(Default)]
pub struct Pauses {
    /// Each key is an address and a token, and its value is when the wait ends.
    ends: BTreeMap<(String, String), Instant>,
    overruns: u32,
}

impl Pauses {
    pub fn key(address: &str, request: &Request) -> (String, String) {
        (address.into(), request.header("PRIVATE-TOKEN").unwrap_or_default().into())
    }

    /// Takes note of a reply as it reaches the process. A 429 in JSON is from a limit on one route, and pauses no other.
    pub fn note_reply(&mut self, key: (String, String), reply: &Reply) {
        let wait = reply.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("Retry-After"));
        if reply.status == 429
            && !reply.body.starts_with('{')
            && let Some(seconds) = wait.and_then(|(_, seconds)| seconds.parse().ok())
        {
            self.ends.insert(key, Instant::now() + Duration::from_secs(seconds));
        }
    }

    pub fn check_request(&mut self, key: &(String, String)) -> CheckResult {
        let is_early = self.ends.remove(key).is_some_and(|end| Instant::now() < end);
        self.overruns += u32::from(is_early);
        require!(self.overruns <= TOLERATED_OVERRUNS, PAUSE, "", "{} was called too soon again", key.0);
        Ok(())
    }
}
