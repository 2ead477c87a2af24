//! Predicts, without a request, which settings of a hook GitLab is sure to refuse or to ignore. Where that is not
//! certain, the setting passes and GitLab decides.

use std::sync::LazyLock;

use regex::Regex;
use regex_syntax::ast::parse::Parser;
use regex_syntax::ast::{self, Ast, ErrorKind};

use super::field::Field;
use super::hidden_field::HiddenField;
use crate::api::{Event, Kind, Strategy};
use crate::gitlab::{Feature, Release, Settings};

/// Returns the feature that GitLab's API needs to store `event` on a hook of this kind, or `None` if every release that
/// glhook works with has the event.
pub fn feature_of(event: Event, kind: Kind) -> Option<Feature> {
    match event {
        Event::FeatureFlag => Some(Feature::FlagEvents),
        Event::Project => Some(Feature::ProjectEvents),
        Event::Vulnerability if kind == Kind::GroupWebhook => Some(Feature::GroupVulnerabilityEvents),
        Event::Vulnerability => Some(Feature::ProjectVulnerabilityEvents),
        Event::Milestone => Some(Feature::MilestoneEvents),
        Event::ResourceDeployToken => Some(Feature::DeployTokenEvents),
        _ => None,
    }
}

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

/// GitLab refuses a wildcard pattern that starts as the full name of a branch does.
const REF_PREFIXES: [&str; 2] = ["refs/heads/", "refs/remotes/"];

/// This pattern finds what `git check-ref-format` forbids in a branch name and the CRD's validation lets through.
static INVALID_BRANCH_NAME: LazyLock<Regex> =
    LazyLock::new(|| regex(r"[[:cntrl:]]|@\{|//|^[-/.]|[/.]$|/\.|\.lock(/|$)"));
static TEMPLATE_FIELD: LazyLock<Regex> = LazyLock::new(|| regex(r"\{\{.+?\}\}"));
static HUGE_EXPONENT: LazyLock<Regex> = LazyLock::new(|| regex(r"[0-9][eE][+-]?[0-9]{4}"));

/// Returns the fields that this release of GitLab would silently drop from a new hook, because it does not have them.
pub fn unsupported(kind: Kind, settings: &Settings, has_signing_token: bool, release: Release) -> Vec<Field> {
    let mut fields = Vec::new();
    for event in kind.events() {
        let is_missing = feature_of(event, kind).is_some_and(|feature| !release.has(feature));
        if is_missing && settings.events.contains(&(event.name(), true)) {
            fields.push(Field::Event(event.name()));
        }
    }
    if settings.branch_filter_strategy == "regex" && !release.has(Feature::RegexBranchFilter) {
        fields.push(Field::BranchFilterStrategy);
    }
    if has_signing_token && !release.has(Feature::SigningToken) {
        fields.push(Field::Hidden(HiddenField::SigningToken));
    }
    fields
}

/// Returns why this release of GitLab is sure to refuse a payload template. The text is to follow the field's name in a
/// message.
pub fn template_error(template: &str, release: Release) -> Option<String> {
    if !release.has(Feature::TemplateValidation) || template.trim().is_empty() {
        return None;
    }
    if HUGE_EXPONENT.is_match(template) {
        return Some("has text that GitLab takes for a number with a huge exponent, such as 1e1000; change it".into());
    }
    let filled = TEMPLATE_FIELD.replace_all(template, "0");
    let error = serde_json::from_str::<serde::de::IgnoredAny>(&filled).err()?;
    // GitLab's JSON parser accepts comments and serde_json does not, so a template that may have one is left to GitLab.
    if filled.contains("/*") {
        return None;
    }
    Some(format!(
        "is not JSON, at line {}; correct it, and put each {{{{field}}}} that is text in quotes",
        error.line()
    ))
}

/// Returns why GitLab is sure to refuse a branch filter's pattern. The text is to follow the field's name in a message.
pub fn branch_filter_error(strategy: Strategy, pattern: &str) -> Option<String> {
    match strategy {
        Strategy::Wildcard if let Some(prefix) = REF_PREFIXES.iter().find(|prefix| pattern.starts_with(*prefix)) => {
            Some(format!("is refused by GitLab, which matches the branch's name alone; write it without {prefix}"))
        }
        Strategy::Wildcard if pattern == "HEAD" => {
            Some("is HEAD, which GitLab refuses; write the name of the default branch, such as main".into())
        }
        Strategy::Wildcard if INVALID_BRANCH_NAME.is_match(pattern) && looks_like_regex(pattern) => Some(
            "is no valid wildcard, and looks like a regular expression; set strategy: regex, or write * for any text"
                .into(),
        ),
        Strategy::Wildcard if INVALID_BRANCH_NAME.is_match(pattern) => Some(
            "can match no branch: a branch name cannot start with - / or . and cannot end with / . or .lock".into(),
        ),
        Strategy::Regex => regex_error(pattern).map(|why| {
            format!("is no RE2 expression ({why}); correct it, or for a name with * use the strategy wildcard")
        }),
        _ => None,
    }
}

fn looks_like_regex(pattern: &str) -> bool {
    [".*", ".+", "|", "$"].iter().any(|syntax| pattern.contains(syntax))
}

/// Returns why GitLab's regex engine, RE2, is sure to refuse `pattern`. The pattern is parsed with Rust's regex syntax,
/// which is close to RE2's, so an error counts only if both refuse it. The one addition is a doubled repetition such as
/// `**`, which only RE2 refuses.
fn regex_error(pattern: &str) -> Option<String> {
    // RE2 reads the text after `\Q`, and a `[` inside a character class, literally. Rust's parser does not, so its
    // errors prove nothing about such a pattern.
    if pattern.contains(r"\Q") || pattern.split(']').any(|part| part.matches('[').count() > 1) {
        return None;
    }
    let error = match Parser::new().parse(pattern) {
        Ok(parsed) => return ast::visit(&parsed, NoDoubleRepetition).err().map(Into::into),
        Err(error) => error,
    };
    let rest = &pattern[error.span().start.offset..];
    let is_also_invalid_in_re2 = match error.kind() {
        ErrorKind::GroupUnclosed
        | ErrorKind::GroupUnopened
        | ErrorKind::ClassUnclosed
        | ErrorKind::ClassRangeInvalid => true,
        ErrorKind::UnsupportedLookAround | ErrorKind::RepetitionCountInvalid => true,
        ErrorKind::RepetitionMissing => rest.starts_with(['*', '+', '?']),
        ErrorKind::UnsupportedBackreference => {
            !rest.starts_with(r"\0") && !rest[2..].starts_with(|next: char| next.is_ascii_digit())
        }
        ErrorKind::EscapeUnexpectedEof => pattern.ends_with('\\'),
        _ => false,
    };
    is_also_invalid_in_re2.then(|| error.kind().to_string())
}

/// `NoDoubleRepetition` walks a parsed regex, and fails at a repetition that is itself repeated, such as `a**`.
struct NoDoubleRepetition;

impl ast::Visitor for NoDoubleRepetition {
    type Output = ();
    type Err = &'static str;

    fn finish(self) -> Result<(), Self::Err> {
        Ok(())
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), Self::Err> {
        match node {
            Ast::Repetition(outer) if matches!(*outer.ast, Ast::Repetition(_)) => {
                Err("a repetition is repeated, as in **")
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_re2_is_sure_to_refuse_is_refused() {
        for pattern in
            ["(main", "main)", "*-stable", "release/**", "[a-", "[z-a]", "^(?!main)", r"(a)\1", "a{3,1}", "a\\"]
        {
            assert!(branch_filter_error(Strategy::Regex, pattern).is_some(), "{pattern}");
        }
        for pattern in [
            "",
            "^(a|b)$",
            ".*?-x",
            r"\Q(\E",
            "a{,3}",
            "{x}",
            "[[a]",
            "[[:alpha:]]+",
            r"\012",
            r"\C",
            "(?P<a>b)",
            "(a*)*",
        ] {
            assert_eq!(branch_filter_error(Strategy::Regex, pattern), None, "{pattern}");
        }
        for pattern in ["release/", "-x", "a.lock", "refs/heads/*", "refs/remotes/origin/main", "HEAD"] {
            assert!(branch_filter_error(Strategy::Wildcard, pattern).is_some(), "{pattern}");
        }
        for pattern in ["*-stable", "v*.*", "release/**", "", "HEAD*", "refs/*"] {
            assert_eq!(branch_filter_error(Strategy::Wildcard, pattern), None, "{pattern}");
        }
    }

    #[test]
    fn a_template_is_validated_only_for_releases_whose_rules_are_known() {
        struct Case {
            template: &'static str,
            release: Release,
            is_refused: bool,
        }
        let new = Release { major: 19, minor: 4 };
        let old = Release { major: 18, minor: 0 };
        for Case { template, release, is_refused } in [
            Case { template: r#"{"a": "{{ref}}", "b": {{id}}}"#, release: new, is_refused: false },
            Case { template: r#"{"a": 1,}"#, release: new, is_refused: true },
            Case { template: r#"{"a": "12e45678"}"#, release: new, is_refused: true },
            Case { template: r#"{"a": "12e45678",}"#, release: old, is_refused: false },
        ] {
            assert_eq!(template_error(template, release).is_some(), is_refused, "{template}");
        }
    }
}
