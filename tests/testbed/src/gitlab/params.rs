//! The attributes that each version declares, and the parsing of request bodies.

use serde_json::{Map, Value};

use super::hook::Pairs;
use super::settings::Version;
use super::{Parent, Reply, Settings, error};

const ALWAYS: Version = (0, 0);

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    Flag,
    NullableFlag,
    Strategy,
}

#[derive(Clone, Copy, PartialEq)]
enum On {
    All,
    /// Projects and groups.
    Both,
    Projects,
    Groups,
    Instance,
}

/// Attributes that are both accepted and returned.
const ATTRIBUTES: &[(&str, Type, Version, On)] = &[
    ("name", Type::Text, (17, 1), On::All),
    ("description", Type::Text, (17, 1), On::All),
    ("push_events_branch_filter", Type::Text, ALWAYS, On::All),
    ("branch_filter_strategy", Type::Strategy, (17, 2), On::All),
    ("custom_webhook_template", Type::Text, (16, 10), On::Both),
    ("custom_webhook_template", Type::Text, (19, 0), On::Instance),
    ("repository_update_events", Type::Flag, ALWAYS, On::Instance),
    ("enable_ssl_verification", Type::NullableFlag, ALWAYS, On::All),
    ("push_events", Type::Flag, ALWAYS, On::All),
    ("tag_push_events", Type::NullableFlag, ALWAYS, On::All),
    ("confidential_note_events", Type::NullableFlag, ALWAYS, On::Both),
    ("issues_events", Type::Flag, ALWAYS, On::Both),
    ("confidential_issues_events", Type::Flag, ALWAYS, On::Both),
    ("merge_requests_events", Type::Flag, ALWAYS, On::All),
    ("note_events", Type::Flag, ALWAYS, On::Both),
    ("job_events", Type::Flag, ALWAYS, On::Both),
    ("pipeline_events", Type::Flag, ALWAYS, On::Both),
    ("wiki_page_events", Type::Flag, ALWAYS, On::Both),
    ("deployment_events", Type::Flag, ALWAYS, On::Both),
    ("releases_events", Type::Flag, ALWAYS, On::Both),
    ("feature_flag_events", Type::Flag, (17, 5), On::Both),
    ("emoji_events", Type::Flag, (16, 2), On::Both),
    ("resource_access_token_events", Type::Flag, (16, 10), On::Both),
    ("vulnerability_events", Type::Flag, (17, 7), On::Projects),
    ("vulnerability_events", Type::Flag, (18, 0), On::Groups),
    ("milestone_events", Type::Flag, (18, 2), On::Both),
    ("resource_deploy_token_events", Type::Flag, (18, 10), On::Projects),
    ("duo_flow_callback_enabled", Type::Flag, (19, 4), On::Both),
    ("member_events", Type::Flag, ALWAYS, On::Groups),
    ("subgroup_events", Type::Flag, ALWAYS, On::Groups),
    ("project_events", Type::Flag, (18, 2), On::Groups),
];

pub fn declared(version: Version, parent: Parent) -> impl Iterator<Item = (&'static str, Type)> {
    let applicable: &[On] = match parent {
        Parent::Project(_) => &[On::All, On::Both, On::Projects],
        Parent::Group(_) => &[On::All, On::Both, On::Groups],
        Parent::Instance => &[On::All, On::Instance],
    };
    ATTRIBUTES
        .iter()
        .filter(move |(_, _, since, on)| version >= *since && applicable.contains(on))
        .map(|(name, kind, ..)| (*name, *kind))
}

/// The declared part of a request. An outer `None` was not sent; an inner one is null.
#[derive(Default, PartialEq)]
pub struct Params {
    pub url: Option<Option<String>>,
    pub token: Option<Option<String>>,
    pub signing_token: Option<Option<String>>,
    pub url_variables: Pairs,
    pub custom_headers: Pairs,
    pub attributes: Map<String, Value>,
}

impl Params {
    pub fn parse(body: &Value, settings: &Settings, parent: Parent) -> Result<Self, Reply> {
        let sent = |name| body.get(name).map(|value| text(name, value)).transpose();
        let mut params = Self { url: sent("url")?, token: sent("token")?, ..Self::default() };
        params.url_variables = pairs("url_variables", body)?;
        if settings.version >= (17, 1) {
            params.custom_headers = pairs("custom_headers", body)?;
        }
        if settings.version >= (19, 0) && settings.signing_tokens {
            params.signing_token = sent("signing_token")?;
        }
        for (name, kind) in declared(settings.version, parent) {
            let Some(value) = body.get(name) else { continue };
            let value = match (kind, value) {
                (_, Value::Null) => Value::Null,
                (Type::Text, _) => text(name, value)?.into(),
                (Type::Strategy, _) => match value.as_str() {
                    Some("wildcard" | "regex" | "all_branches") => value.clone(),
                    _ => return Err(error(400, format!("{name} does not have a valid value"))),
                },
                (Type::Flag | Type::NullableFlag, _) => match text(name, value)?.as_deref() {
                    Some("true" | "1") => true.into(),
                    Some("false" | "0") => false.into(),
                    _ => return Err(invalid(name)),
                },
            };
            params.attributes.insert(name.into(), value);
        }
        Ok(params)
    }
}

pub fn invalid(name: &str) -> Reply {
    error(400, format!("{name} is invalid"))
}

pub fn text(name: &str, value: &Value) -> Result<Option<String>, Reply> {
    match value {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.clone())),
        Value::Bool(_) | Value::Number(_) => Ok(Some(value.to_string())),
        Value::Array(_) | Value::Object(_) => Err(invalid(name)),
    }
}

/// A null key or value becomes empty, which validation refuses just the same.
fn pairs(name: &str, body: &Value) -> Result<Pairs, Reply> {
    let items = match &body[name] {
        Value::Null => return Ok(Pairs::new()),
        value => value.as_array().ok_or_else(|| invalid(name))?,
    };
    let pair = |(index, item): (usize, &Value)| {
        let part = |part| {
            let value = item.get(part).ok_or_else(|| error(400, format!("{name}[{index}][{part}] is missing")))?;
            text(name, value).map(Option::unwrap_or_default)
        };
        Ok((part("key")?, part("value")?))
    };
    items.iter().enumerate().map(pair).collect()
}
