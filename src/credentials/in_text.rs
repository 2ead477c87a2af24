//! This file finds credentials in the texts of a hook: its name, its description and its payload template. What counts
//! as a credential in a URL, by its name or its look, counts there too.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::in_url::{self, Credential, PLACEHOLDER, REDACTED, SECRET_NAME, URL_IN_TEXT, between_placeholders, regex};
use super::randomness;

/// This pattern finds a member of a JSON object whose value is a string or a long number.
static JSON_MEMBER: LazyLock<Regex> =
    LazyLock::new(|| regex(r#""(?<name>[^"\\]*)"\s*:\s*(?:"(?<string>(?:[^"\\]|\\.)*)"|(?<number>[0-9]{4,}))"#));
/// This pattern finds a name before `=` or `:`, with any quotes and spaces up to its value.
static NAME: LazyLock<Regex> =
    LazyLock::new(|| regex(r#"(?<name>[A-Za-z0-9_-]+)(?:\\"|['\]])?[ \t]*(?<sign>[=:])[ \t]*(?:\\?["'])?"#));
static SCHEME: LazyLock<Regex> = LazyLock::new(|| regex(r"\b(?:Bearer|Basic) +"));
/// This pattern matches the value at the start of a text, less the punctuation that may end a sentence.
static VALUE: LazyLock<Regex> = LazyLock::new(|| regex(r#"^[^\s"'`&\\]*[^\s"'`&\\.,;:)]"#));
/// This pattern finds the user and password of a URL whose slashes are escaped, as some writers of JSON do.
static ESCAPED_LOGIN: LazyLock<Regex> = LazyLock::new(|| regex(r#":\\/\\/(?<login>[^\s"/\\]+)@"#));
/// This pattern finds each stretch of the characters that tokens are made of.
static STRETCH: LazyLock<Regex> = LazyLock::new(|| regex(r"[A-Za-z0-9_+-]+(?:[./][A-Za-z0-9_+-]+)*=*"));

/// Returns the credentials in a text, in no particular order. They may overlap.
pub fn find_in_text(text: &str) -> Vec<Credential> {
    let mut found = find_outside_urls(text);
    for url in URL_IN_TEXT.find_iter(text) {
        for Credential { range, role } in in_url::find(url.as_str()) {
            found.push(Credential { range: url.start() + range.start..url.start() + range.end, role });
        }
    }
    found
}

/// Returns the text with each credential replaced by `[redacted]`.
pub fn masked_in_text(text: &str) -> String {
    let mut found = find_outside_urls(text);
    found.sort_by_key(|credential| credential.range.start);
    let mut masked = String::new();
    let mut handled_up_to = 0;
    for Credential { range, .. } in found {
        if range.start >= handled_up_to {
            masked += &text[handled_up_to..range.start];
            masked += REDACTED;
        }
        handled_up_to = range.end.max(handled_up_to);
    }
    in_url::masked(&(masked + &text[handled_up_to..]))
}

fn find_outside_urls(text: &str) -> Vec<Credential> {
    let prose = blanked(text, &URL_IN_TEXT);
    let mut found = Vec::new();
    for range in secret_members(text).into_iter().chain(named_values(&prose)) {
        found.extend(between_placeholders(text, range).into_iter().map(|range| Credential { range, role: "token" }));
    }
    let logins = ESCAPED_LOGIN.captures_iter(text).filter_map(|url| url.name("login"));
    found.extend(logins.map(|login| Credential { range: login.range(), role: "password" }));
    for stretch in STRETCH.find_iter(&blanked(&prose, &PLACEHOLDER)) {
        if in_url::has_token_format(stretch.as_str()) || randomness::looks_random_in_prose(stretch.as_str()) {
            found.push(Credential { range: stretch.range(), role: "secret" });
        }
    }
    found
}

/// Returns the text with a line break for each byte that `pattern` matches, so that the rest keeps its positions.
fn blanked(text: &str, pattern: &Regex) -> String {
    pattern.replace_all(text, |found: &regex::Captures| "\n".repeat(found[0].len())).into_owned()
}

/// Returns the values of the JSON members whose names say that they are secret.
fn secret_members(text: &str) -> Vec<Range<usize>> {
    let members = JSON_MEMBER.captures_iter(text).filter(|member| SECRET_NAME.is_match(&member["name"]));
    let values = members.filter_map(|member| member.name("string").or(member.name("number")));
    values.filter(|value| !is_made_from_fields(value.as_str())).map(|value| value.range()).collect()
}

/// Tells whether a value is only placeholders and words, as in `"dedup_key": "deploy-{{project.id}}"`.
fn is_made_from_fields(value: &str) -> bool {
    let mut literals = PLACEHOLDER.split(value).flat_map(|literal| literal.split([':', '#', '@']));
    let is_harmless = |literal: &str| !literal.contains(char::is_alphanumeric) || randomness::is_plain_words(literal);
    PLACEHOLDER.is_match(value) && literals.all(is_harmless)
}

/// Returns the values that follow a name such as `token=` or `password:`, or the scheme of an `Authorization` header.
fn named_values(prose: &str) -> Vec<Range<usize>> {
    let value_at = |start: usize| VALUE.find(&prose[start..]).map(|value| start..start + value.end());
    // A colon or a scheme is as likely to be part of a sentence, as in "Token: rotated monthly" or "Basic checks".
    let is_no_word = |value: &Range<usize>| {
        let value = &prose[value.clone()];
        value.len() >= 4 && value.contains(char::is_alphanumeric) && !randomness::is_plain_words(value)
    };
    let mut values = Vec::new();
    for name in NAME.captures_iter(prose).filter(|name| SECRET_NAME.is_match(&name["name"])) {
        let Some(value) = value_at(name.get_match().end()) else { continue };
        if &name["sign"] == "=" || is_no_word(&value) {
            values.push(value);
        }
    }
    values.extend(SCHEME.find_iter(prose).filter_map(|scheme| value_at(scheme.end())).filter(is_no_word));
    values.retain(|value| !is_made_from_fields(&prose[value.clone()]));
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_masked_by_its_name_or_its_look_and_the_rest_is_kept() {
        // In each text, the part between « and » is the one that must be masked.
        for case in [
            r#"{"routing_key": "«abc»", "auth": {"apiKey":"«a \"b\"»", "pwd": «123456»}, "author": "me"}"#,
            r#"{"to": "«9f86d081884c7d659a2f»", "id": "«0b3c1d2e-aaaa-4bbb-8ccc-0123456789ab»", "ref": "main"}"#,
            r#"{"headers": {"X": "Bearer «a1b2c3»"}, "body": "a=b&token=«abc»&c=d {\"secret\": \"«hunter2»\"}"}"#,
            r#"{"url": "https:\/\/«me:pw»@a.test\/", "link": "https://a.test/{{ref}}?key=«abc»"}"#,
            r#"{"dedup_key": "deploy-{{project.id}}:{{ref}}", "token": "{{token}}", "secret": "", "code": 200}"#,
            r#"{"text": "https://a.test/commit/{{checkout_sha}}?key={{project.id}} {{object_attributes.iid}}"}"#,
            "Was https://«builder:pa55-w0rd»@old-ci.test/job/shop",
            "Use «glptt-abc», or password: «hunter2». Or «xnitCTQUR6_dOVS1BTXxa» with TOKEN='«develop»'",
            "Token: rotated monthly. Basic checks, key: 1, since 2026-01-15T10:00:00Z",
            "NightlyIntegrationBuild2024 of acme/services/payment-gateway-v2-production, 가게 빌드 훅",
        ] {
            let text = case.replace(['«', '»'], "");
            let expected = regex("«.*?»").replace_all(case, REDACTED);
            assert_eq!(masked_in_text(&text), expected);
            assert_eq!(masked_in_text(&expected), expected);
            assert_eq!(find_in_text(&text).is_empty(), text == expected, "{text}");
        }
    }

    #[test]
    fn any_text_can_be_masked() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = ["https://", "\"", ":", "@", " ", "=", "\\", "{{a}}", "token", "é", "glpat-", "Basic ", "a1b2"];
        for _ in 0..5_000 {
            let text = String::from_iter((0..12).map(|_| pieces[random.usize(..pieces.len())]));
            assert_eq!(masked_in_text(&text) == text, find_in_text(&text).is_empty(), "{text}");
        }
    }
}
