//! A GitLab that differs in one rule, for testing what should notice. None of this is how GitLab behaves.

use super::api::{self, Routed};
use super::{Hook, Reply, Request, State, error, message};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deviation {
    CreateDropsHeaders,
    CreateTurnsPushOn,
    DescriptionIsCut,
    TokenIsShown,
    ListShowsKeys,
    UpdateResetsVerification,
    SameUrlClearsHeaders,
    UpdateReplacesHeaders,
    RemovingAKeyDoesNothing,
    VariableInUseCanChange,
    NewUrlKeepsVariables,
    NewUrlKeepsHeaders,
    NewUrlKeepsToken,
    NewUrlAlwaysClearsToken,
    NullKeepsToken,
    /// The 404 whose body has this in it gets another.
    Other404(&'static str),
}
use Deviation::*;

pub fn route(deviation: Deviation, state: &mut State, request: &Request) -> Result<Routed, Reply> {
    let id = request.path().split("/hooks/").nth(1).and_then(|rest| rest.split('/').next()?.parse().ok());
    let old = state.hooks.values_mut().find(|hook| Some(hook.id) == id).map(|hook| {
        prepare(deviation, hook, request);
        hook.clone()
    });
    let mut reply = match api::route(state, request) {
        Ok(Routed::Reply(reply)) => reply,
        Err(refusal) if matches!(deviation, Other404(part) if refusal.body.contains(part)) => {
            return Err(if refusal.body.contains("message") {
                error(404, "404 Not Found")
            } else {
                message(404, "No route")
            });
        }
        other => return other,
    };
    let (mut shown, settings) =
        (serde_json::from_str(&reply.body).unwrap_or(serde_json::Value::Null), state.settings.clone());
    if let Some(hook) = state.hooks.values_mut().find(|hook| id.or(shown["id"].as_u64()) == Some(hook.id)) {
        distort(deviation, old.as_ref(), hook, request);
        if shown.is_object() {
            shown = hook.render(&settings, true);
            shown["token"] = hook.token.clone().filter(|_| deviation == TokenIsShown).into();
        }
    }
    for listed in shown.as_array_mut().into_iter().flatten().filter(|_| deviation == ListShowsKeys) {
        listed["custom_headers"] = serde_json::json!([]);
    }
    if !shown.is_null() {
        reply.body = shown.to_string();
    }
    Ok(Routed::Reply(reply))
}

fn prepare(deviation: Deviation, hook: &mut Hook, request: &Request) {
    let body = request.json();
    match deviation {
        UpdateReplacesHeaders if body["custom_headers"].is_array() => hook.custom_headers.clear(),
        VariableInUseCanChange if let Some([key, value]) = pair_in(&body["url_variables"][0]) => {
            hook.url_variables.insert(key, value);
        }
        _ => {}
    }
}

fn pair_in(pair: &serde_json::Value) -> Option<[String; 2]> {
    Some([pair["key"].as_str()?.into(), pair["value"].as_str()?.into()])
}

fn distort(deviation: Deviation, old: Option<&Hook>, hook: &mut Hook, request: &Request) {
    let (body, has_moved) = (request.json(), old.is_some_and(|old| old.url != hook.url));
    match (deviation, old) {
        (CreateDropsHeaders, None) => hook.custom_headers.clear(),
        (CreateTurnsPushOn, None) => hook.attributes["push_events"] = true.into(),
        (DescriptionIsCut, _) => {
            hook.attributes["description"] = String::from_iter(hook.text("description").chars().take(255)).into()
        }
        (UpdateResetsVerification, _) if body["name"].is_string() => {
            hook.attributes["enable_ssl_verification"] = true.into()
        }
        (SameUrlClearsHeaders, Some(_)) if body["url"].is_string() => hook.custom_headers.clear(),
        (RemovingAKeyDoesNothing, Some(old)) if request.method == "DELETE" => *hook = old.clone(),
        (NewUrlKeepsVariables, Some(old)) if has_moved => hook.url_variables = old.url_variables.clone(),
        (NewUrlKeepsHeaders, Some(old)) if has_moved => hook.custom_headers = old.custom_headers.clone(),
        (NewUrlKeepsToken, Some(old)) if has_moved && hook.token.is_none() => hook.token = old.token.clone(),
        (NewUrlAlwaysClearsToken, _) if has_moved => hook.token = None,
        (NullKeepsToken, Some(old)) if !has_moved && hook.token.is_none() => hook.token = old.token.clone(),
        _ => {}
    }
}
