//! Compares hook URLs: tells whether two of them reach the same receiver however they are spelt, and fills in the
//! `{name}` placeholders of GitLab's URL variables. The functions here do no I/O.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use url::Url;

use crate::credentials::VARIABLE;

/// An index holds at most this many characters of the start of a URL, and of its end.
const MAX_INDEXED_LENGTH: usize = 100;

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
    let literals = Vec::from_iter(PLACEHOLDER.split(template).map(lower_case));
    spellings(url).iter().any(|url| has_in_order(url, &literals))
}

/// Returns the two forms of `url` that a template with placeholders is compared with.
fn spellings(url: &str) -> [String; 2] {
    [lower_case(url), lower_case(&canonical(url))]
}

/// Unlike `str::to_lowercase`, this treats a letter alike wherever it stands, so that parts of texts can be compared.
fn lower_case(text: &str) -> String {
    text.chars().flat_map(char::to_lowercase).collect()
}

/// Tells whether `text` consists of `literals`, with at least one character between each two of them.
fn has_in_order(text: &str, literals: &[String]) -> bool {
    let [first, middle @ .., last] = literals else { return false };
    let Some(mut rest) = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else { return false };
    for literal in middle {
        let mut characters = rest.chars();
        let Some((_, after)) = characters.next().and_then(|_| characters.as_str().split_once(literal)) else {
            return false;
        };
        rest = after;
    }
    !rest.is_empty()
}

/// Returns the text before the first placeholder of a URL and the text after the last, in a form by which an index can
/// find the URLs that [`could_match`] another. Returns `None` if there is no placeholder.
pub fn start_and_end(template: &str) -> Option<(String, String)> {
    let mut literals = PLACEHOLDER.split(template.trim());
    let start = lower_case(literals.next()?);
    let end = lower_case(literals.last()?);
    Some((prefixes(&start).last()?.into(), suffixes(&end).last()?.into()))
}

/// Returns every start that [`start_and_end`] can give for a template that could match `url`.
pub fn possible_starts(url: &str) -> BTreeSet<String> {
    spellings(url).iter().flat_map(|url| prefixes(url)).map(String::from).collect()
}

/// Returns every end that [`start_and_end`] can give for a template that could match `url`.
pub fn possible_ends(url: &str) -> BTreeSet<String> {
    spellings(url).iter().flat_map(|url| suffixes(url)).map(String::from).collect()
}

fn prefixes(text: &str) -> impl Iterator<Item = &str> {
    boundaries(text).take(MAX_INDEXED_LENGTH + 1).map(|end| &text[..end])
}

fn suffixes(text: &str) -> impl Iterator<Item = &str> {
    boundaries(text).rev().take(MAX_INDEXED_LENGTH + 1).map(|start| &text[start..])
}

fn boundaries(text: &str) -> impl DoubleEndedIterator<Item = usize> {
    (0..=text.len()).filter(|index| text.is_char_boundary(*index))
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
            ("https://{a}{b}/É/{c}/x", "https://ab/é/é/x/X"),
            (&format!("https://{0}/{{a}}/{0}", "é".repeat(150)), &format!("https://{0}/a/{0}", "é".repeat(150))),
        ] {
            assert!(could_match(template, url), "{template} {url}");
            if let Some((start, end)) = start_and_end(template) {
                assert!(possible_starts(url).contains(&start) && possible_ends(url).contains(&end), "{template}");
            }
        }
        for (template, url) in [
            ("https://ci.test/a", "https://ci.test/a/"),
            ("https://ci.test/a", "https://ci.test/A"),
            ("https://ci.test/a", "http://ci.test/a"),
            ("https://ci.test/{path}", "https://cixtest/a"),
            ("https://ci.test/{path}", "https://ci.test/"),
            ("https://ci.test/{a}{b}", "https://ci.test/a"),
            ("https://ci.test/a{b}a", "https://ci.test/a"),
            ("https://ci.test/{a}/x/{b}", "https://ci.test//x/b"),
        ] {
            assert!(!could_match(template, url), "{template} {url}");
        }
    }
}
