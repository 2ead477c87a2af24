//! What GitLab is sure to refuse or ignore, known before it is asked. Pure. Whatever is in doubt is left to GitLab.

use std::sync::LazyLock;

use regex::Regex;
use regex_syntax::ast::parse::Parser;
use regex_syntax::ast::{self, Ast, ErrorKind};

use super::field::Field;
use super::hidden_field::HiddenField;
use crate::api::{Event, Strategy};
use crate::gitlab::{Feature, Release, Settings};

/// These events came after the oldest release that glhook works with.
const LATER_EVENTS: [(Event, Feature); 4] = [
    (Event::Project, Feature::ProjectEvents),
    (Event::Vulnerability, Feature::VulnerabilityEvents),
    (Event::Milestone, Feature::MilestoneEvents),
    (Event::ResourceDeployToken, Feature::DeployTokenEvents),
];

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

/// What `git check-ref-format` refuses, and the CRD does not.
static NO_BRANCH: LazyLock<Regex> = LazyLock::new(|| regex(r"@\{|//|^[-/.]|[/.]$|/\.|\.lock(/|$)"));
static TEMPLATE_FIELD: LazyLock<Regex> = LazyLock::new(|| regex(r"\{\{.+?\}\}"));
static HUGE_EXPONENT: LazyLock<Regex> = LazyLock::new(|| regex(r"[0-9][eE][+-]?[0-9]{4}"));

/// The fields of a new hook that this release would drop.
pub fn unsupported(settings: &Settings, has_signing_token: bool, release: Release) -> Vec<Field> {
    let mut fields = Vec::new();
    for (event, feature) in LATER_EVENTS {
        if settings.events.contains(&(event.name(), true)) && !release.has(feature) {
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

pub fn template_error(template: &str, release: Release) -> Option<String> {
    if !release.has(Feature::TemplateValidation) || template.trim().is_empty() {
        return None;
    }
    if HUGE_EXPONENT.is_match(template) {
        return Some("has text that GitLab takes for a number with a huge exponent, such as 1e1000; change it".into());
    }
    // GitLab's parser also takes comments.
    let filled = TEMPLATE_FIELD.replace_all(template, "0");
    let error = serde_json::from_str::<serde::de::IgnoredAny>(&filled).err().filter(|_| !filled.contains("/*"))?;
    Some(format!(
        "is not JSON, at its line {}; correct it, and put each {{{{field}}}} that is text in quotes",
        error.line()
    ))
}

pub fn branch_filter_error(strategy: Strategy, pattern: &str) -> Option<String> {
    match strategy {
        Strategy::Wildcard if NO_BRANCH.is_match(pattern) => {
            Some("can match no branch: a name does not start with one of - / . nor end with / . or .lock".into())
        }
        Strategy::Regex => regex_error(pattern).map(|why| {
            format!("is no RE2 expression ({why}); correct it, or for a name with * use the strategy wildcard")
        }),
        _ => None,
    }
}

/// Rust's syntax is close to RE2's. Only what both refuse counts, and a doubled repetition, which only RE2 does.
fn regex_error(pattern: &str) -> Option<String> {
    // RE2 reads these as plain text, where Rust does not.
    if pattern.contains(r"\Q") || pattern.split(']').any(|part| part.matches('[').count() > 1) {
        return None;
    }
    let error = match Parser::new().parse(pattern) {
        Ok(parsed) => return ast::visit(&parsed, NoDoubleRepetition).err().map(Into::into),
        Err(error) => error,
    };
    let rest = &pattern[error.span().start.offset..];
    let is_sure = match error.kind() {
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
    is_sure.then(|| error.kind().to_string())
}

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
        let is_refused = |pattern| branch_filter_error(Strategy::Wildcard, pattern).is_some();
        assert_eq!(
            ["release/", "-x", "a.lock", "*-stable", "v*.*", "release/**", ""].map(is_refused),
            [true, true, true, false, false, false, false]
        );
    }

    #[test]
    fn a_template_is_validated_only_for_releases_whose_rules_are_known() {
        for (template, (major, minor), is_refused) in [
            (r#"{"a": "{{ref}}", "b": {{id}}}"#, (19, 4), false),
            (r#"{"a": 1,}"#, (19, 4), true),
            (r#"{"a": "12e45678"}"#, (19, 4), true),
            (r#"{"a": "12e45678",}"#, (18, 0), false),
        ] {
            assert_eq!(template_error(template, Release { major, minor }).is_some(), is_refused, "{template}");
        }
    }
}
