//! Whether two URLs deliver to the same place, however they are spelt. Pure.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use url::Url;

use crate::credentials::VARIABLE;

static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!(r"\{{({VARIABLE})\}}")).expect("a valid regex"));
static ESCAPE: LazyLock<Regex> = LazyLock::new(|| Regex::new("%([[:xdigit:]]{2})").expect("a valid regex"));

pub fn placeholders(template: &str) -> impl Iterator<Item = &str> {
    PLACEHOLDER.find_iter(template).map(|found| found.as_str().trim_matches(['{', '}']))
}

pub fn has_placeholders(template: &str) -> bool {
    PLACEHOLDER.is_match(template)
}

/// `None` if `value_of` lacks one of the placeholders.
pub fn fill<'a>(template: &str, value_of: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
    let complete = placeholders(template).all(|name| value_of(name).is_some());
    complete
        .then(|| PLACEHOLDER.replace_all(template, |found: &Captures| value_of(&found[1]).unwrap_or_default()).into())
}

/// One spelling for all that differ only in the case of the scheme and host, a default port, an empty path, dot
/// segments, needless escapes or the fragment.
pub fn canonical(url: &str) -> String {
    let Ok(mut parsed) = Url::parse(url.trim()) else { return url.into() };
    parsed.set_fragment(None);
    let escape = |found: &Captures| match u8::from_str_radix(&found[1], 16) {
        Ok(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => char::from(byte).to_string(),
        _ => found[0].to_uppercase(),
    };
    ESCAPE.replace_all(parsed.as_str(), escape).into_owned()
}

/// Whether a spec with this `template` could adopt a hook at `url`, whatever its variables turn out to be.
pub fn could_be(template: &str, url: &str) -> bool {
    let template = template.trim();
    if !has_placeholders(template) {
        return canonical(template) == canonical(url);
    }
    let pattern = Vec::from_iter(PLACEHOLDER.split(template).map(regex::escape)).join(".+");
    // A pattern that is too large to compile errs towards sparing a hook.
    Regex::new(&format!("(?i)^{pattern}$"))
        .map_or(true, |pattern| pattern.is_match(url) || pattern.is_match(&canonical(url)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_match_unless_the_receiver_would_see_a_difference() {
        for (template, url, expected) in [
            ("https://ci.test", "HTTPS://CI.test:443/#top", true),
            ("https://ci.test/a/~b%2f", "https://ci.test/c/../%61/%7Eb%2F", true),
            ("https://ci.test/a", "https://ci.test/a/", false),
            ("https://ci.test/a", "https://ci.test/A", false),
            ("https://ci.test/a", "http://ci.test/a", false),
            ("https://me:{password}@ci.test/a", "https://me:pw@ci.test:443/a", true),
            ("https://ci.test/{path}", "https://ci.test/{path}", true),
            ("https://ci.test/{path}", "https://cixtest/a", false),
        ] {
            assert_eq!(could_be(template, url), expected, "{template} {url}");
        }
    }
}
