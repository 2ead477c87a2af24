//! Finds the settings that GitLab stores without complaint, and that do not do what they seem to. Hooks with such
//! settings exist, so they get a warning and are never refused. The functions here do no I/O.

use std::sync::LazyLock;

use regex::Regex;

use super::payload_template::TemplateInfo;
use super::preflight::feature_of;
use crate::api::{Event, Kind};
use crate::gitlab::{Feature, Settings, Version};
use crate::sanitize_text::clipped;

/// A warning repeats at most this many bytes of a pattern or a template.
const MAX_SHOWN_BYTES: usize = 120;

/// These fields of GitLab's payloads are lists, wherever they occur.
const LIST_FIELDS: [&str; 7] =
    ["commits", "assignees", "assignee_ids", "reviewers", "reviewer_ids", "builds", "labels"];

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

/// This pattern finds `refs/heads/` in a regular expression. It captures the `)?` that would make it optional.
static HEADS_PREFIX: LazyLock<Regex> = LazyLock::new(|| regex(r"refs\\?/heads\\?/(?<optional>\)[?*])?"));
static TAGS_PREFIX: LazyLock<Regex> = LazyLock::new(|| regex(r"^[\^(]*refs\\?/tags\\?/"));
static NAMES_WITH_COMMAS: LazyLock<Regex> = LazyLock::new(|| regex(r"^[\w./-]+(?:, ?[\w./-]+)+$"));
/// This pattern finds the syntax of a regular expression or of a shell's braces in a wildcard pattern. A `.*` after a
/// letter or digit is left out, because `v1.*` is a good wildcard.
static REGEX_SYNTAX: LazyLock<Regex> = LazyLock::new(|| regex(r"[|,]|\.\+|[-_]\.\*|\$$|^\(.*\)$"));
static TEMPLATE_FIELD: LazyLock<Regex> = LazyLock::new(|| regex(r"\{\{(.+?)\}\}"));
static FIELD_PATH: LazyLock<Regex> = LazyLock::new(|| regex(r"^[\w-]+(?:\.[\w-]+)*$"));

/// Returns a warning if the branch filter does not select the pushes that it seems to.
pub fn of_branch_filter(kind: Kind, settings: &Settings) -> Option<String> {
    let pattern = settings.push_events_branch_filter.as_str();
    if pattern.is_empty() {
        return None;
    }
    if kind == Kind::SystemWebhook {
        let warning = "GitLab ignores branchFilter on a system hook, and delivers the pushes to every branch; filter \
                       them in the receiver, or use a ProjectWebhookSet";
        return Some(warning.into());
    }
    if !is_on(Event::Push, settings) {
        let warning = "GitLab applies branchFilter to the event push alone, which is off; add push to events, or \
                       remove the filter";
        return Some(warning.into());
    }
    let warning = if TAGS_PREFIX.is_match(pattern) {
        "names tags, and GitLab filters only pushes to branches; remove it, and use the event tag_push".into()
    } else if settings.branch_filter_strategy == "regex" {
        of_regex(pattern)?
    } else {
        of_wildcard(pattern)?
    };
    Some(format!("branchFilter.pattern {warning}"))
}

fn of_regex(pattern: &str) -> Option<String> {
    if HEADS_PREFIX.captures_iter(pattern).any(|prefix| prefix.name("optional").is_none()) {
        let corrected = shown(&HEADS_PREFIX.replace_all(pattern, ""));
        let cure = if corrected.is_empty() { "remove the filter".into() } else { format!("write {corrected}") };
        return Some(format!("is matched against the branch's name alone, so refs/heads/ matches no push; {cure}"));
    }
    if pattern.starts_with("/^") || pattern.ends_with("$/") {
        let corrected = shown(pattern.trim_matches('/'));
        return Some(format!(
            "is between slashes, which GitLab takes literally, so it matches no push; write {corrected}"
        ));
    }
    if NAMES_WITH_COMMAS.is_match(pattern) {
        return Some(format!("has commas, which GitLab takes literally; write {}", any_of(pattern)));
    }
    None
}

fn of_wildcard(pattern: &str) -> Option<String> {
    const LITERAL: &str = "is one branch name to GitLab, in which only * is special";
    if pattern.starts_with('!') {
        return Some(format!("{LITERAL}, so ! excludes nothing; name the wanted branches, with strategy: regex"));
    }
    if !REGEX_SYNTAX.is_match(pattern) {
        return None;
    }
    let is_plain_list = !pattern.contains(['(', '{', '+', '$']) && pattern.contains(['|', ',']);
    if is_plain_list {
        return Some(format!("{LITERAL}; for several, set strategy: regex and write {}", any_of(pattern)));
    }
    Some(format!("{LITERAL}; set strategy: regex, and write a regular expression such as ^(main|release/.*)$"))
}

/// Turns a list of wildcard patterns, with `|` or `,` between them, into a regular expression that matches any of them.
fn any_of(list: &str) -> String {
    let to_regex = |name: &str| name.trim().replace('.', r"\.").replace('*', ".*");
    let names = Vec::from_iter(list.split(['|', ',']).map(to_regex));
    shown(&format!("^({})$", names.join("|")))
}

/// Returns a warning about the first `{{field}}` of a payload template that GitLab cannot fill in. One that makes
/// deliveries fail goes before any that is merely null. A template from a Secret is not quoted.
pub fn of_template(template: &str, info: TemplateInfo) -> Option<String> {
    let paths = Vec::from_iter(TEMPLATE_FIELD.captures_iter(template).map(|field| field.extract::<1>().1[0]));
    let field = |path: &str| if info.is_secret { "a field".into() } else { format!("{{{{{}}}}}", shown(path)) };
    const NO_LISTS: &str = "GitLab cannot reach into a list, so use a field outside it, such as {{checkout_sha}}, or \
                            the whole list without quotes";

    if let Some(path) = paths.iter().find(|path| reaches_into_list(path)) {
        let field = field(path);
        return Some(format!("customWebhookTemplate has {field}, so each delivery with that list fails; {NO_LISTS}"));
    }
    let path = paths.iter().find(|path| !FIELD_PATH.is_match(path))?;
    let corrected = path.trim().trim_start_matches(['.', '$', '{']);
    let cure = if path.contains('[') || reaches_into_list(corrected) {
        NO_LISTS.into()
    } else if FIELD_PATH.is_match(corrected) && !info.is_secret {
        format!("write {}", field(corrected))
    } else {
        "write only names joined by dots between the braces, with no space, as in {{project.name}}".into()
    };
    Some(format!("customWebhookTemplate has {}, which is always null; {cure}", field(path)))
}

/// Tells whether a path such as `commits.0.id` goes on past a list, which makes GitLab give up the delivery.
fn reaches_into_list(path: &str) -> bool {
    let names = Vec::from_iter(path.split('.'));
    // Below `changes`, a field with a list's name is an object that holds `previous` and `current`.
    let is_list = |name| LIST_FIELDS.contains(name) && names[0] != "changes";
    let is_index = |name: &str| name.parse::<u32>().is_ok();
    FIELD_PATH.is_match(path) && names.array_windows().any(|[outer, inner]| is_list(outer) || is_index(inner))
}

/// Returns a warning if this GitLab stores the event `vulnerability` and never sends it. A release that does not store
/// the event needs no warning, because the hook is then `Unsupported`.
pub fn of_events(kind: Kind, settings: &Settings, version: &Version) -> Option<String> {
    let is_stored = feature_of(Event::Vulnerability, kind).is_some_and(|feature| version.release.has(feature));
    if !is_on(Event::Vulnerability, settings) || !is_stored {
        return None;
    }
    let why = if version.is_enterprise == Some(false) {
        "the Community Edition never sends it; take it out of events".into()
    } else if !version.release.has(Feature::VulnerabilityDeliveries) {
        format!(
            "before {} it is sent only behind a feature flag; upgrade GitLab",
            Feature::VulnerabilityDeliveries.since()
        )
    } else {
        return None;
    };
    Some(format!("this GitLab stores the event vulnerability and will not fire it: {why}"))
}

fn is_on(event: Event, settings: &Settings) -> bool {
    settings.events.contains(&(event.name(), true))
}

fn shown(text: &str) -> String {
    clipped(text, MAX_SHOWN_BYTES)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::api::Kind;
    use crate::engine::{DesiredHook, Identity};

    /// Checks that the spec has one warning, which holds `says`, or that it has none if `says` is empty.
    #[track_caller]
    fn assert_warning(mut spec: Value, says: &str) {
        spec["url"] = "https://ci.test/".into();
        let identity = Identity::new(&"test".parse().unwrap(), "shop", "ci");
        let settings = serde_json::from_value(spec.clone()).unwrap();
        let warnings = DesiredHook::new(Kind::ProjectWebhook, identity, &settings, &|_| None).unwrap().warnings(None);
        assert_eq!(warnings.len(), usize::from(!says.is_empty()), "{spec}: {warnings:?}");
        assert!(warnings.concat().contains(says), "{spec}: {warnings:?}");
    }

    #[test]
    fn only_a_filter_that_cannot_work_is_warned_of() {
        for (strategy, pattern, says) in [
            ("wildcard", "main,release/*,v1.0", r"^(main|release/.*|v1\.0)$"),
            ("wildcard", "{main,develop}", "strategy: regex"),
            ("wildcard", "(main|develop)", "strategy: regex"),
            ("wildcard", "release-.*", "strategy: regex"),
            ("wildcard", "main$", "strategy: regex"),
            ("wildcard", "!main", "excludes nothing"),
            ("wildcard", "refs/tags/v*", "tag_push"),
            ("wildcard", "v1.*", ""),
            ("wildcard", "*-stable", ""),
            ("wildcard", "feat(ui)/c++", ""),
            ("regex", r"^refs\/heads\/main$", "write ^main$"),
            ("regex", "^refs/tags/", "tag_push"),
            ("regex", "/^main$/", "write ^main$"),
            ("regex", "main, develop", "write ^(main|develop)$"),
            ("regex", "^(refs/heads/)?main$", ""),
            ("regex", "^v[0-9]{1,3}|main$", ""),
        ] {
            assert_warning(json!({"branchFilter": {"strategy": strategy, "pattern": pattern}}), says);
        }
        assert_warning(json!({"events": ["tag_push"], "branchFilter": {"pattern": "v*"}}), "push alone");
    }

    #[test]
    fn only_a_template_field_that_cannot_work_is_warned_of() {
        for (template, says) in [
            (r#"{"a": "{{.project.name}}"}"#, "write {{project.name}}"),
            (r#"{"a": "{{ref | upper}}"}"#, "names joined by dots"),
            (r#"{"a": "{{ commits.0.id }}"}"#, "null; GitLab cannot reach into a list"),
            (r#"{"a": "{{ ref }}", "b": "{{commits.first.id}}"}"#, "{{commits.first.id}}, so each delivery"),
            (r#"{"a": "{{object_attributes.labels.title}}"}"#, "fails"),
            (r#"{"a": {"b": {{commits}}}, "c": "{{project.name}} {{ref}}"}"#, ""),
            (r#"{"a": {{changes.labels.current}}}"#, ""),
        ] {
            assert_warning(json!({"customWebhookTemplate": template}), says);
        }
    }
}
