//! What the instance tells about itself: its version and its licence.

use serde_json::{Value, json};

use super::Context;
use crate::gitlab::{Caller, Reply, Request, State, UserState};

pub(super) fn version(context: &Context) -> Reply {
    let settings = &context.state.settings;
    let body = json!({
        "version": settings.version_text(),
        "revision": "0000000",
        "kas": {"enabled": false, "externalUrl": null, "externalK8sProxyUrl": null, "version": null},
        "enterprise": settings.enterprise,
    });
    Reply::json(200, body)
}

pub(super) fn license(context: &Context) -> Result<Reply, Reply> {
    context.caller.require_admin()?;
    let license = json!({"id": 1, "plan": "premium", "expired": false});
    Ok(Reply::json(200, if context.state.settings.group_hooks_licensed { license } else { Value::Null }))
}

/// It knows two queries: whether auto-disabling is on, and whether a namespace has group hooks.
pub(super) fn graphql(state: &State, request: &Request) -> Reply {
    let refusal = |status, text: &str| Reply::json(status, json!({"errors": [{"message": text}]}));
    let may_query = |caller: &Caller| caller.token.has_scope("api") || caller.token.has_scope("read_api");
    let caller = match Caller::of(state, request).ok().filter(may_query) {
        Some(caller) if caller.user.state == UserState::Active => caller,
        Some(caller) if caller.user.state == UserState::Deactivated => {
            return refusal(403, "API not accessible for user");
        }
        _ => return refusal(401, "Invalid token"),
    };
    let (body, settings) = (request.json(), &state.settings);
    let query = body["query"].as_str().unwrap_or_default();
    if query.contains("auto_disabling_web_hooks") && settings.version >= (17, 4) {
        let flags = json!([{"name": "auto_disabling_web_hooks", "enabled": settings.auto_disabling}]);
        return Reply::json(200, json!({"data": {"metadata": {"featureFlags": flags}}}));
    }
    if !query.contains("licensedFeatureAvailability(feature: GROUP_WEBHOOKS)") {
        return refusal(200, "The simulator does not know this query");
    }
    if !settings.enterprise || settings.version < (18, 11) {
        let hint = if settings.enterprise { " (Did you mean `licensedFeatures`?)" } else { "" };
        return refusal(200, &format!("Field 'licensedFeatureAvailability' doesn't exist on type 'Namespace'{hint}"));
    }
    let group = query.split('"').nth(1).and_then(|path| state.find("groups", path));
    let availability = json!({"licensedFeatureAvailability": {"available": settings.group_hooks_licensed}});
    let namespace = group.filter(|group| state.can_see(&caller, *group)).map(|_| availability);
    Reply::json(200, json!({"data": {"namespace": namespace}}))
}
