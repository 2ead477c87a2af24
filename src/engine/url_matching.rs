//! Compares hook URLs: tells whether two of them reach the same receiver however they are spelt, and fills in the
//! `{name}` placeholders of GitLab's URL variables. The functions here do no I/O.

use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use url::Url;

use crate::credentials::VARIABLE;

static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!(r"\{{({VARIABLE})\}}")).expect("a valid regex"));
static ESCAPE: LazyLock<Regex> = LazyLock::new(|| Regex::new("%([[:xdigit:]]{2})").expect("a valid regex"));

/// Returns the name in each `{name}` placeholder of a hook's URL.
pub fn placeholders(template: &str) -> impl Iterator<Item = &str> {
    placeholder_ranges(template).map(|(name, _)| name)
}

/// Returns the name in each `{name}` placeholder of a hook's URL, with the position of the whole placeholder.
pub fn placeholder_ranges(template: &str) -> impl Iterator<Item = (&str, Range<usize>)> {
    PLACEHOLDER.find_iter(template).map(|found| (found.as_str().trim_matches(['{', '}']), found.range()))
}

pub fn has_placeholders(template: &str) -> bool {
    PLACEHOLDER.is_match(template)
}

/// Returns the URL `template` with each `{name}` placeholder replaced by its value, or `None` if `value_of` lacks one
/// of them.
pub fn fill<'a>(template: &str, value_of: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
    if placeholders(template).any(|name| value_of(name).is_none()) {
        return None;
    }
    let filled = PLACEHOLDER.replace_all(template, |found: &Captures| value_of(&found[1]).unwrap_or_default());
    Some(filled.into())
}

/// Returns a normal form of `url`. URLs have the same normal form if they differ only in the case of the scheme and
/// host, a default port, an empty path, dot segments, needless percent-escapes or the fragment.
pub fn canonical(url: &str) -> String {
    let Ok(mut parsed) = Url::parse(url.trim()) else { return url.into() };
    parsed.set_fragment(None);
    let normalize_escape = |found: &Captures| match u8::from_str_radix(&found[1], 16) {
        Ok(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => char::from(byte).to_string(),
        _ => found[0].to_uppercase(),
    };
    ESCAPE.replace_all(parsed.as_str(), normalize_escape).into_owned()
}

/// Tells whether some values of the URL variables would make the URL `template` equal to `url`. If so, an object with
/// that template might adopt a hook with that URL.
pub fn could_match(template: &str, url: &str) -> bool {
    let template = template.trim();
    if !has_placeholders(template) {
        return canonical(template) == canonical(url);
    }
    let pattern = Vec::from_iter(PLACEHOLDER.split(template).map(regex::escape)).join(".+");
    // If the regex made from `template` is too large to compile, `url` is taken to match. That is the safe mistake,
    // because it keeps the hook with that URL from being pruned, as one that an object might adopt.
    let Ok(pattern) = Regex::new(&format!("(?i)^{pattern}$")) else { return true };
    pattern.is_match(url) || pattern.is_match(&canonical(url))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_match_unless_the_receiver_would_see_a_difference() {
        for (template, url) in [
            ("https://ci.test", "HTTPS://CI.test:443/#top"),
            ("https://ci.test/a/~b%2f", "https://ci.test/c/../%61/%7Eb%2F"),
            ("https://me:{password}@ci.test/a", "https://me:pw@ci.test:443/a"),
            ("https://ci.test/{path}", "https://ci.test/{path}"),
        ] {
            assert!(could_match(template, url), "{template} {url}");
        }
        for (template, url) in [
            ("https://ci.test/a", "https://ci.test/a/"),
            ("https://ci.test/a", "https://ci.test/A"),
            ("https://ci.test/a", "http://ci.test/a"),
            ("https://ci.test/{path}", "https://cixtest/a"),
        ] {
            assert!(!could_match(template, url), "{template} {url}");
        }
    }
}
