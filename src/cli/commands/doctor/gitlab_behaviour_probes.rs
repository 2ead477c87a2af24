//! Lists the behaviours of GitLab's hook API that glhook's planner relies on, and tests each for `doctor --probe`.
//!
//! Each behaviour is a [`Rule`]. The rules are checked in their order, all on the same temporary hook. Each check sets
//! up the state that it needs, so that one rule that does not hold does not make later ones fail too.

use reqwest::Method;
use serde_json::{Value, json};
use strum::{EnumIter, EnumMessage, IntoStaticStr};

use super::finding::{Finding, Status};
use super::scratch_hook::{HIDDEN, ScratchHook, pairs};
use crate::engine::SyncError;
use crate::gitlab::{Feature, GitLabError, HookScope, KeyKind};

const KEY_KINDS: [KeyKind; 2] = [KeyKind::CustomHeaders, KeyKind::UrlVariables];
/// The description that `doctor --probe` writes to its temporary hook is padded to this length. Together with the
/// ownership mark on its last line, that is nearly the most that GitLab accepts.
const DESCRIPTION_LENGTH: usize = 1950;

/// A `Rule` is one behaviour of GitLab that glhook relies on. Each variant's doc comment is printed in the report,
/// alone or after "glhook expects that", which is why it has no capital letter or full stop.
#[derive(Clone, Copy, EnumIter, EnumMessage, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Rule {
    /// a create takes the token, headers and variables at once, and the hook shows their keys
    CreateIsWhole,
    /// a description comes back as it was written, with the mark on its last line
    MarkRoundTrip,
    /// no reply shows a token, or the value of a header or variable
    ValuesAreHidden,
    /// a project's list has the hook, without the keys of its headers and variables
    ListHidesKeys,
    /// an update leaves alone what it does not name
    UpdateIsPartial,
    /// sending the same URL and variables again clears nothing
    SameUrlKeepsKeys,
    /// the headers and variables of an update are merged into those that are stored
    UpdateMergesKeys,
    /// one header or variable can be set and removed by itself
    PerKeyEdits,
    /// another value for a variable that is in use is refused
    VariableInUseIsFixed,
    /// a new destination clears the variables
    NewUrlClearsVariables,
    /// a new destination clears the headers, even those in the same request
    NewUrlClearsHeaders,
    /// a new URL clears the token
    NewUrlClearsToken,
    /// a token that is sent with a new URL stays
    TokenGoesWithUrl,
    /// a null token clears the token
    NullClearsToken,
    /// a hook that does not exist has its own form of 404
    MissingHook,
    /// a key that does not exist has its own form of 404
    MissingKey,
    /// a project that does not exist has its own form of 404
    MissingProject,
    /// a route that does not exist has its own form of 404
    MissingRoute,
}

/// A `RuleError` says why `doctor --probe` could not confirm a behaviour that glhook expects of GitLab.
enum RuleError {
    /// GitLab did not behave as glhook expects, and the text says what it did instead.
    Differs(String),
    /// The expected behaviour cannot be checked, because this GitLab release does not show whether a hook has a token.
    TokenNotShown,
    /// A request failed for a reason that says nothing about the behaviour under test, such as an outage.
    RequestFailed(GitLabError),
}

type RuleResult = Result<(), RuleError>;

impl From<GitLabError> for RuleError {
    /// Takes a rejected request or an unexpected 404 to mean that GitLab does not behave as glhook expects, since every
    /// request of a check should succeed. Any other error leaves that question open.
    fn from(error: GitLabError) -> Self {
        match error {
            GitLabError::Rejected(_)
            | GitLabError::NoRoute
            | GitLabError::KeyNotFound
            | GitLabError::RecordNotFound => Self::Differs(error.to_string()),
            GitLabError::Intercepted(status) if status == 404 => Self::Differs(error.to_string()),
            error => Self::RequestFailed(error),
        }
    }
}

impl Rule {
    /// Tests one expected behaviour of GitLab on the temporary hook, and returns its line of `doctor`'s report.
    pub async fn attempt(self, hook: &ScratchHook<'_>) -> Finding {
        let name = self.into();
        let rule = self.get_documentation().unwrap_or_default();
        match self.check(hook).await {
            Ok(()) => Finding::new(name, Status::Holds, rule),
            Err(RuleError::Differs(how)) => {
                Finding::new(name, Status::Differs, format!("glhook expects that {rule}, but {how}"))
            }
            Err(RuleError::TokenNotShown) => {
                let since = Feature::TokenPresence.since();
                let message = format!("before {since}, GitLab does not show whether there is a token");
                Finding::new(name, Status::Skipped, message)
            }
            Err(RuleError::RequestFailed(error)) => Finding::new(name, Status::Failed, SyncError::from(error)),
        }
    }

    async fn check(self, hook: &ScratchHook<'_>) -> RuleResult {
        match self {
            Self::CreateIsWhole => create_is_whole(hook).await,
            Self::MarkRoundTrip => mark_round_trip(hook).await,
            Self::ValuesAreHidden => values_are_hidden(hook).await,
            Self::ListHidesKeys => list_hides_keys(hook).await,
            Self::UpdateIsPartial => update_is_partial(hook).await,
            Self::SameUrlKeepsKeys => same_url_keeps_keys(hook).await,
            Self::UpdateMergesKeys => update_merges_keys(hook).await,
            Self::PerKeyEdits => per_key_edits(hook).await,
            Self::VariableInUseIsFixed => variable_in_use_is_fixed(hook).await,
            Self::NewUrlClearsVariables => new_url_clears_variables(hook).await,
            Self::NewUrlClearsHeaders => new_url_clears_headers(hook).await,
            Self::NewUrlClearsToken => {
                let has_token = has_token_after(hook, json!({"url": hook.url("alone")})).await?;
                require(!has_token, "it stayed")
            }
            Self::TokenGoesWithUrl => {
                let has_token = has_token_after(hook, json!({"url": hook.url("together"), "token": HIDDEN})).await?;
                require(has_token, "it was cleared")
            }
            Self::NullClearsToken => {
                let has_token = has_token_after(hook, json!({"token": null})).await?;
                require(!has_token, "it stayed")
            }
            Self::MissingHook => {
                let reply = hook.call(Method::GET, "/0", None).await;
                require_error(reply, GitLabError::RecordNotFound)
            }
            Self::MissingKey => {
                let reply = hook.call_on_hook(Method::DELETE, "/custom_headers/X-None", None).await;
                require_error(reply, GitLabError::KeyNotFound)
            }
            Self::MissingProject => {
                let reply = hook.list_on_missing_project().await;
                require_error(reply, GitLabError::ParentNotFound(HookScope::Project))
            }
            Self::MissingRoute => {
                let reply = hook.call_on_hook(Method::GET, "/no/such/route", None).await;
                require_error(reply, GitLabError::NoRoute)
            }
        }
    }
}

/// Reports that GitLab does not behave as expected, unless `holds` is true. `otherwise` tells the user what GitLab did
/// instead.
fn require(holds: bool, otherwise: &str) -> RuleResult {
    if holds { Ok(()) } else { Err(RuleError::Differs(otherwise.into())) }
}

/// Fails the check of a GitLab behaviour unless `reply` is exactly the error `expected`.
fn require_error(reply: Result<Value, GitLabError>, expected: GitLabError) -> RuleResult {
    match reply {
        Ok(_) => Err(RuleError::Differs("the request succeeded".into())),
        Err(error) if error == expected => Ok(()),
        Err(error) => match RuleError::from(error.clone()) {
            RuleError::Differs(_) => Err(RuleError::Differs(format!("GitLab's answer was understood as: {error}"))),
            other => Err(other),
        },
    }
}

/// Returns the names of the headers or of the URL variables in GitLab's JSON for a hook.
fn keys(hook: &Value, kind: KeyKind) -> Vec<&str> {
    hook[kind.to_string()].as_array().into_iter().flatten().filter_map(|pair| pair["key"].as_str()).collect()
}

async fn create_is_whole(hook: &ScratchHook<'_>) -> RuleResult {
    let stored = hook.get().await?;
    require(keys(&stored, KeyKind::CustomHeaders) == ["X-First"], "it shows no header")?;
    require(keys(&stored, KeyKind::UrlVariables) == ["path"], "it shows no variable")?;
    require(stored["token_present"] != false, "it has no token")
}

async fn mark_round_trip(hook: &ScratchHook<'_>) -> RuleResult {
    let text = "A scratch hook of glhook doctor: é 한 <b> & \"it\" is safe to delete.\n\n";
    let description = hook.description(&format!("{text:.<DESCRIPTION_LENGTH$}"));
    let stored = hook.put(json!({"description": description})).await?;
    require(stored["description"] == description, "it came back changed")
}

async fn values_are_hidden(hook: &ScratchHook<'_>) -> RuleResult {
    let stored = hook.get().await?;
    require(!stored.to_string().contains(HIDDEN), "the hook shows one")
}

async fn list_hides_keys(hook: &ScratchHook<'_>) -> RuleResult {
    let listed = hook.as_listed().await?.ok_or(RuleError::Differs("the hook is not in it".into()))?;
    require(KEY_KINDS.iter().all(|kind| listed.keys(*kind).is_none()), "it shows them")
}

async fn update_is_partial(hook: &ScratchHook<'_>) -> RuleResult {
    let mut expected = hook.put(json!({"enable_ssl_verification": false, "push_events_branch_filter": "main"})).await?;
    expected["name"] = "glhook doctor (scratch)".into();
    let after = hook.put(json!({"name": expected["name"]})).await?;
    require(after == expected, "another field changed")
}

async fn same_url_keeps_keys(hook: &ScratchHook<'_>) -> RuleResult {
    let before = hook.put(json!({"custom_headers": pairs("X-Kept", "1")})).await?;
    let update = json!({"url": hook.url("{path}"), "token": HIDDEN, "url_variables": pairs("path", "1")});
    let after = hook.put(update).await?;
    require(KEY_KINDS.iter().all(|kind| keys(&after, *kind) == keys(&before, *kind)), "keys were lost")
}

async fn update_merges_keys(hook: &ScratchHook<'_>) -> RuleResult {
    for kind in KEY_KINDS {
        hook.put(json!({kind.to_string(): pairs("earlier", "1")})).await?;
        let after = hook.put(json!({kind.to_string(): pairs("later", "1")})).await?;
        let has_both = ["earlier", "later"].iter().all(|key| keys(&after, kind).contains(key));
        require(has_both, &format!("the {kind} were replaced"))?;
    }
    Ok(())
}

async fn per_key_edits(hook: &ScratchHook<'_>) -> RuleResult {
    for kind in KEY_KINDS {
        let before = hook.get().await?;
        let path = format!("/{kind}/single");
        hook.call_on_hook(Method::PUT, &path, Some(json!({"value": HIDDEN}))).await?;
        let after_set = hook.get().await?;
        require(keys(&after_set, kind).contains(&"single"), &format!("one of the {kind} was not set"))?;
        hook.call_on_hook(Method::DELETE, &path, None).await?;
        let after_removal = hook.get().await?;
        require(after_removal == before, &format!("setting and removing one of the {kind} left the hook changed"))?;
    }
    Ok(())
}

async fn variable_in_use_is_fixed(hook: &ScratchHook<'_>) -> RuleResult {
    let before = hook.get().await?;
    let update = json!({"url": hook.url("{path}"), "token": HIDDEN, "url_variables": pairs("path", "2")});
    match hook.put(update).await {
        Err(GitLabError::Rejected(said)) if said.contains("Invalid url given") => {
            let after = hook.get().await?;
            require(after == before, "the refusal left the hook changed")
        }
        Err(error) => Err(error.into()),
        Ok(_) => Err(RuleError::Differs("it was accepted".into())),
    }
}

async fn new_url_clears_variables(hook: &ScratchHook<'_>) -> RuleResult {
    let after = hook.put(json!({"url": hook.url("plain")})).await?;
    require(keys(&after, KeyKind::UrlVariables).is_empty(), "they stayed")
}

async fn new_url_clears_headers(hook: &ScratchHook<'_>) -> RuleResult {
    hook.put(json!({"custom_headers": pairs("X-Old", "1")})).await?;
    let after = hook.put(json!({"url": hook.url("headers"), "custom_headers": pairs("X-New", "1")})).await?;
    require(keys(&after, KeyKind::CustomHeaders).is_empty(), "some stayed")
}

/// Gives the temporary hook a token, sends `update`, and returns whether the hook still has a token afterwards.
async fn has_token_after(hook: &ScratchHook<'_>, update: Value) -> Result<bool, RuleError> {
    let before = hook.put(json!({"token": HIDDEN})).await?;
    if !before["token_present"].is_boolean() {
        return Err(RuleError::TokenNotShown);
    }
    let after = hook.put(update).await?;
    Ok(after["token_present"] == true)
}
