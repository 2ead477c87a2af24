//! `/application/settings`. A setting that no rule reads is only stored and shown.

use std::time::Duration;

use serde_json::{Value, json};

use super::Context;
use super::input::Input;
use crate::gitlab::{Reply, Settings};

const THROTTLE_ENABLED: &str = "throttle_authenticated_api_enabled";
const THROTTLE_REQUESTS: &str = "throttle_authenticated_api_requests_per_period";
const THROTTLE_PERIOD: &str = "throttle_authenticated_api_period_in_seconds";
const ALLOWED_HOSTS: &str = "outbound_local_requests_whitelist";
const ALLOWED_HOSTS_AS_TEXT: &str = "outbound_local_requests_allowlist_raw";
const LANGUAGE: &str = "default_preferred_language";

fn flags(settings: &mut Settings) -> [(&'static str, &mut bool); 5] {
    [
        ("allow_local_requests_from_web_hooks_and_services", &mut settings.allow_local_requests),
        ("allow_local_requests_from_system_hooks", &mut settings.allow_local_requests_from_system_hooks),
        ("deny_all_requests_except_allowed", &mut settings.deny_all_requests),
        ("admin_mode", &mut settings.admin_mode),
        ("silent_mode_enabled", &mut settings.silent_mode),
    ]
}

fn limits(settings: &mut Settings) -> [(&'static str, &mut u32); 5] {
    let limits = &mut settings.api_limits;
    [
        ("project_api_limit", &mut limits.project),
        ("group_api_limit", &mut limits.group),
        ("projects_api_limit", &mut limits.projects),
        ("group_projects_api_limit", &mut limits.group_projects),
        ("user_projects_api_limit", &mut limits.user_projects),
    ]
}

pub(super) fn get(context: &mut Context) -> Result<Reply, Reply> {
    context.caller.require_admin()?;
    Ok(show(context))
}

pub(super) fn update(context: &mut Context) -> Result<Reply, Reply> {
    context.caller.require_admin()?;
    context.state.settings = updated(context.state.settings.clone(), &context.input)?;
    context.state.sent_settings.extend(context.input.all().clone());
    Ok(show(context))
}

fn show(context: &mut Context) -> Reply {
    let mut shown = Value::from_iter(context.state.sent_settings.clone());
    let settings = &mut context.state.settings;
    for (name, flag) in flags(settings) {
        shown[name] = json!(flag);
    }
    for (name, limit) in limits(settings) {
        shown[name] = json!(limit);
    }
    let (requests, period) = settings.throttle.unwrap_or(settings.throttle_when_enabled);
    shown[THROTTLE_ENABLED] = settings.throttle.is_some().into();
    shown[THROTTLE_REQUESTS] = requests.into();
    shown[THROTTLE_PERIOD] = period.as_secs().into();
    shown[ALLOWED_HOSTS] = json!(settings.allowed_hosts);
    shown[ALLOWED_HOSTS_AS_TEXT] = settings.allowed_hosts.join("\n").into();
    shown[LANGUAGE] = json!(settings.default_language);
    Reply::json(200, shown)
}

fn updated(mut settings: Settings, input: &Input) -> Result<Settings, Reply> {
    for (name, flag) in flags(&mut settings) {
        *flag = input.flag(name)?.unwrap_or(*flag);
    }
    for (name, limit) in limits(&mut settings) {
        *limit = input.number(name)?.unwrap_or(*limit);
    }
    let (requests, period) = settings.throttle.unwrap_or(settings.throttle_when_enabled);
    let requests = input.number(THROTTLE_REQUESTS)?.unwrap_or(requests);
    let period = input.number::<u32>(THROTTLE_PERIOD)?.map_or(period, |seconds| Duration::from_secs(seconds.into()));
    let is_throttled = input.flag(THROTTLE_ENABLED)?.unwrap_or(settings.throttle.is_some());
    settings.throttle_when_enabled = (requests, period);
    settings.throttle = is_throttled.then_some((requests, period));
    if let Some(hosts) = input.list(ALLOWED_HOSTS) {
        settings.allowed_hosts = hosts;
    }
    if let Some(text) = input.text(ALLOWED_HOSTS_AS_TEXT)? {
        settings.allowed_hosts = text.replace([',', ';'], " ").split_whitespace().map(String::from).collect();
    }
    if let Some(language) = input.text(LANGUAGE)? {
        settings.default_language = language;
    }
    Ok(settings)
}
