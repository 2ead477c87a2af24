//! The rules of GitLab that the engine rests on, and the trial of each.
//!
//! They run in this order on one hook. Each sets up what it needs, so that one which differs takes no other along.

use reqwest::Method;
use serde_json::{Value, json};
use strum::{EnumIter, EnumMessage, IntoStaticStr};

use super::finding::{Finding, Status};
use super::scratch_hook::{HIDDEN, ScratchHook, pairs};
use crate::engine::SyncError;
use crate::gitlab::{Feature, GitLabError, HookScope, KeyKind};

const KEY_KINDS: [KeyKind; 2] = [KeyKind::CustomHeaders, KeyKind::UrlVariables];
/// With its mark, nearly all that GitLab takes.
const DESCRIPTION_LENGTH: usize = 1950;

/// Each doc comment is printed.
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

/// Why a rule is not known to hold.
enum RuleError {
    Differs(String),
    TokenNotShown,
    RequestFailed(GitLabError),
}

type RuleResult = Result<(), RuleError>;

impl From<GitLabError> for RuleError {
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
    pub async fn attempt(self, hook: &ScratchHook<'_>) -> Finding {
        let (name, rule) = (self.into(), self.get_documentation().unwrap_or_default());
        match self.check(hook).await {
            Ok(()) => Finding::new(name, Status::Holds, rule),
            Err(RuleError::Differs(how)) => {
                Finding::new(name, Status::Differs, format!("glhook expects that {rule}, but {how}"))
            }
            Err(RuleError::TokenNotShown) => {
                let since = Feature::TokenPresence.since();
                Finding::new(
                    name,
                    Status::Skipped,
                    format!("before {since}, GitLab does not show whether there is a token"),
                )
            }
            Err(RuleError::RequestFailed(error)) => Finding::new(name, Status::Failed, SyncError::from(error)),
        }
    }

    async fn check(self, hook: &ScratchHook<'_>) -> RuleResult {
        match self {
            Self::CreateIsWhole => create_is_whole(hook).await,
            Self::MarkRoundTrip => mark_round_trip(hook).await,
            Self::ValuesAreHidden => require(!hook.get().await?.to_string().contains(HIDDEN), "the hook shows one"),
            Self::ListHidesKeys => list_hides_keys(hook).await,
            Self::UpdateIsPartial => update_is_partial(hook).await,
            Self::SameUrlKeepsKeys => same_url_keeps_keys(hook).await,
            Self::UpdateMergesKeys => update_merges_keys(hook).await,
            Self::PerKeyEdits => per_key_edits(hook).await,
            Self::VariableInUseIsFixed => variable_in_use_is_fixed(hook).await,
            Self::NewUrlClearsVariables => {
                let moved = hook.put(json!({"url": hook.url("plain")})).await?;
                require(keys(&moved, KeyKind::UrlVariables).is_empty(), "they stayed")
            }
            Self::NewUrlClearsHeaders => {
                hook.put(json!({"custom_headers": pairs("X-Old", "1")})).await?;
                let moved =
                    hook.put(json!({"url": hook.url("headers"), "custom_headers": pairs("X-New", "1")})).await?;
                require(keys(&moved, KeyKind::CustomHeaders).is_empty(), "some stayed")
            }
            Self::NewUrlClearsToken => token_after(hook, json!({"url": hook.url("alone")}), false).await,
            Self::TokenGoesWithUrl => {
                token_after(hook, json!({"url": hook.url("together"), "token": HIDDEN}), true).await
            }
            Self::NullClearsToken => token_after(hook, json!({"token": null}), false).await,
            Self::MissingHook => refused(hook.call(Method::GET, "/0", None).await, GitLabError::RecordNotFound),
            Self::MissingKey => {
                refused(hook.call_on_it(Method::DELETE, "/custom_headers/X-None", None).await, GitLabError::KeyNotFound)
            }
            Self::MissingProject => {
                refused(hook.list_of_no_project().await, GitLabError::ParentNotFound(HookScope::Project))
            }
            Self::MissingRoute => {
                refused(hook.call_on_it(Method::GET, "/no/such/route", None).await, GitLabError::NoRoute)
            }
        }
    }
}

fn require(holds: bool, otherwise: &str) -> RuleResult {
    if holds { Ok(()) } else { Err(RuleError::Differs(otherwise.into())) }
}

fn keys(hook: &Value, map: KeyKind) -> Vec<&str> {
    hook[map.to_string()].as_array().into_iter().flatten().filter_map(|pair| pair["key"].as_str()).collect()
}

fn refused(answer: Result<Value, GitLabError>, expected: GitLabError) -> RuleResult {
    match answer {
        Ok(_) => Err(RuleError::Differs("the request succeeded".into())),
        Err(error) if error == expected => Ok(()),
        Err(error) => match error.clone().into() {
            RuleError::Differs(_) => Err(RuleError::Differs(format!("its answer reads as: {error}"))),
            miss => Err(miss),
        },
    }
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
    require(hook.put(json!({"description": description})).await?["description"] == description, "it came back changed")
}

async fn list_hides_keys(hook: &ScratchHook<'_>) -> RuleResult {
    let listed = hook.as_listed().await?.ok_or(RuleError::Differs("the hook is not in it".into()))?;
    require(KEY_KINDS.iter().all(|map| listed.keys(*map).is_none()), "it shows them")
}

async fn update_is_partial(hook: &ScratchHook<'_>) -> RuleResult {
    let mut expected = hook.put(json!({"enable_ssl_verification": false, "push_events_branch_filter": "main"})).await?;
    expected["name"] = "glhook doctor (scratch)".into();
    require(hook.put(json!({"name": expected["name"]})).await? == expected, "another field changed")
}

async fn same_url_keeps_keys(hook: &ScratchHook<'_>) -> RuleResult {
    let before = hook.put(json!({"custom_headers": pairs("X-Kept", "1")})).await?;
    let after =
        hook.put(json!({"url": hook.url("{path}"), "token": HIDDEN, "url_variables": pairs("path", "1")})).await?;
    require(KEY_KINDS.iter().all(|map| keys(&after, *map) == keys(&before, *map)), "keys were lost")
}

async fn update_merges_keys(hook: &ScratchHook<'_>) -> RuleResult {
    for map in KEY_KINDS {
        hook.put(json!({map.to_string(): pairs("earlier", "1")})).await?;
        let after = hook.put(json!({map.to_string(): pairs("later", "1")})).await?;
        require(
            ["earlier", "later"].iter().all(|key| keys(&after, map).contains(key)),
            &format!("the {map} were replaced"),
        )?;
    }
    Ok(())
}

async fn per_key_edits(hook: &ScratchHook<'_>) -> RuleResult {
    for map in KEY_KINDS {
        let (before, path) = (hook.get().await?, format!("/{map}/single"));
        hook.call_on_it(Method::PUT, &path, Some(json!({"value": HIDDEN}))).await?;
        require(keys(&hook.get().await?, map).contains(&"single"), &format!("one of the {map} was not set"))?;
        hook.call_on_it(Method::DELETE, &path, None).await?;
        require(hook.get().await? == before, &format!("setting and removing one of the {map} left the hook changed"))?;
    }
    Ok(())
}

async fn variable_in_use_is_fixed(hook: &ScratchHook<'_>) -> RuleResult {
    let before = hook.get().await?;
    match hook.put(json!({"url": hook.url("{path}"), "token": HIDDEN, "url_variables": pairs("path", "2")})).await {
        Err(GitLabError::Rejected(said)) if said.contains("Invalid url given") => {
            require(hook.get().await? == before, "the refusal left the hook changed")
        }
        Err(error) => Err(error.into()),
        Ok(_) => Err(RuleError::Differs("it was taken".into())),
    }
}

async fn token_after(hook: &ScratchHook<'_>, update: Value, should_stay: bool) -> RuleResult {
    hook.put(json!({"token": HIDDEN})).await?["token_present"].as_bool().ok_or(RuleError::TokenNotShown)?;
    let stays = hook.put(update).await?["token_present"] == true;
    require(stays == should_stay, if stays { "it stayed" } else { "it was cleared" })
}
