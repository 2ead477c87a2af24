//! This file finds credentials inside URLs, and masks them. A URL is handled as text, because one with placeholders
//! such as `{token}` does not parse.

use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::randomness;

pub const REDACTED: &str = "[redacted]";
/// This regular expression matches the names that GitLab allows for a URL variable.
pub const VARIABLE: &str = "[A-Za-z]+[0-9]*(?:[._-][A-Za-z0-9]+)*";

pub(super) fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

/// This pattern finds URLs in free text. A URL starts with a scheme, or with a URL variable such as `{base}/`.
pub(super) static URL_IN_TEXT: LazyLock<Regex> =
    LazyLock::new(|| regex(&format!(r#"(?:[A-Za-z]+://|\{{{VARIABLE}\}}[/?:])[^[:space:]"<>\\]*"#)));
/// This pattern splits a URL into its user, its password, its path, and the rest, which is the query and the fragment.
static URL_PARTS: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?s)^(?:[^/?#]*//)?(?:(?<user>[^/?#:]*)(?::(?<password>[^/?#]*))?@)?[^/?#]*(?<path>[^?#]*)(?<rest>.*)$")
});
/// This pattern matches the parts of a URL that only stand for a value: a URL variable, a variable of a Set's template,
/// a field of a payload template, and the text that replaces a masked credential.
pub(super) static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| regex(&format!(r"\{{\{{[^{{}}]*\}}\}}|\{{{VARIABLE}\}}|\$\(project\.[a-z]+\)|\[redacted\]")));
/// This pattern matches the names of URL parameters that usually carry a secret, such as `access_token` or `sig`.
pub(super) static SECRET_NAME: LazyLock<Regex> = LazyLock::new(|| {
    let endings = "token|secret|key|pass(?:word|wd|phrase)?|pwd|signature|credentials?|auth(?:orization)?|hmac|jwt";
    regex(&format!(r"(?i)(?:{endings})(?:$|[^a-z])|(?:^|[^a-z])(?:sig|code|hash|pw|session|sid)$"))
});
/// This pattern matches the start of a URL whose next path segment is a secret. Such a start ends in a word like
/// `/token/`, or has the form of the address of a well-known receiver, whose secret may be short or chosen by hand.
static BEFORE_SECRET: LazyLock<Regex> = LazyLock::new(|| {
    let word = "(?i:token|secret|key|apikey|password)";
    let slack = "services/T[0-9A-Z]+/B[0-9A-Z]+";
    let discord = "api/(?:v[0-9]+/)?webhooks/[0-9]+";
    let vercel = "v[0-9]+/integrations/deploy/[^/]+";
    let openshift = "buildconfigs/[^/]+/webhooks";
    let zapier = "hooks/(?:catch|standard)/[0-9]+";
    regex(&format!("/(?:{word}|{slack}|{discord}|{vercel}|{openshift}|{zapier})/$"))
});
/// This pattern matches UUIDs, and the prefixes of well-known tokens, such as those of GitLab, GitHub, Slack and
/// Telegram.
static TOKEN_FORMAT: LazyLock<Regex> = LazyLock::new(|| {
    let prefixes = "gl(?:pat|ptt|dt|rt|cbt|ft|oas|imt|soat|agent)-|gh[pousr]_|xox[a-z]-|whsec_|bot[0-9]+:";
    regex(&format!("^(?:{prefixes})|[[:xdigit:]]{{8}}(?:-[[:xdigit:]]{{4}}){{3}}-[[:xdigit:]]{{12}}"))
});

/// A `Credential` is a part of a URL or of another text that should be kept secret.
#[derive(Debug)]
pub struct Credential {
    /// The range gives the credential's position in the text, in bytes.
    pub range: Range<usize>,
    /// The role says what kind of credential was found in a URL: `user`, `password`, `token` or `secret`. `glhook
    /// import` replaces the credential by a URL variable, which it names after the role.
    pub role: &'static str,
}

impl Credential {
    /// Tells whether the credential is plain words that count only for where they stand in `text`, as in
    /// `?token=develop`. The same words anywhere else are most likely no secret. A password never counts as such.
    pub fn is_plain_words(&self, text: &str) -> bool {
        let value = percent_encoding::percent_decode_str(&text[self.range.clone()]).decode_utf8_lossy();
        self.role != "password" && !looks_secret(&value) && randomness::is_plain_words(&value)
    }
}

/// Returns the credentials in a URL, from left to right. They never overlap each other, and never include a placeholder
/// such as `{token}`.
pub fn find(url: &str) -> Vec<Credential> {
    let Some(parts) = URL_PARTS.captures(url) else { return Vec::new() };
    let part = |name| parts.name(name).map(|part| part.range()).unwrap_or_default();
    let mut candidates = Vec::new();

    // In a URL, a user name without a password is taken to be a token. A user name with a password is a token only if
    // it looks like one, or if the password is `x-oauth-basic`, the dummy that GitHub pairs with a token.
    let user = part("user");
    let password = part("password");
    if password.is_empty() || looks_secret(&url[user.clone()]) || &url[password.clone()] == "x-oauth-basic" {
        candidates.push(Credential { range: user, role: "user" });
    }
    candidates.push(Credential { range: password, role: "password" });

    let path_segments = split_range(url, part("path"), &['/', ';']);
    let parameters = split_range(url, part("rest"), &['?', '&', '#']);
    candidates.extend(path_segments.into_iter().chain(parameters).filter_map(|piece| credential_in_piece(url, piece)));

    let mut found = Vec::new();
    for Credential { range, role } in candidates {
        found.extend(between_placeholders(url, range).into_iter().map(|range| Credential { range, role }));
    }
    found
}

/// Returns the credential in one path segment or query parameter of a URL, if there is one. The credential is either
/// the value of a `name=value` pair or the whole piece.
fn credential_in_piece(url: &str, piece: Range<usize>) -> Option<Credential> {
    let text = &url[piece.clone()];
    let (name, value) = match text.split_once('=') {
        // Equals signs at the very end are the padding of base64, and do not make the text a `name=value` pair.
        Some((name, value)) if !value.trim_matches('=').is_empty() => (name, value),
        _ => ("", text),
    };
    let value_range = piece.end - value.len()..piece.end;
    if SECRET_NAME.is_match(name) {
        Some(Credential { range: value_range, role: "token" })
    } else if looks_secret(name) || BEFORE_SECRET.is_match(&url[..piece.start]) {
        Some(Credential { range: piece, role: "secret" })
    } else if looks_secret(value) || holds_url_with_credentials(value) {
        Some(Credential { range: value_range, role: "secret" })
    } else {
        None
    }
}

/// Returns the URL with each credential replaced by `[redacted]`.
pub fn masked_url(url: &str) -> String {
    let user_start = URL_PARTS.captures(url).and_then(|parts| Some(parts.name("user")?.start()));
    let mut masked = String::new();
    let mut handled_up_to = 0;
    for Credential { range, role } in find(url) {
        // The user name is masked together with its password, because it is half of the login.
        let start = match user_start {
            Some(user_start) if role == "password" => user_start,
            _ => range.start,
        };
        // Masked ranges can overlap, as when a user name is a credential itself and is also masked with its password.
        // They then share one `[redacted]`.
        if start >= handled_up_to {
            masked += &url[handled_up_to..start];
            masked += REDACTED;
        }
        handled_up_to = range.end;
    }
    masked + &url[handled_up_to..]
}

/// Returns free text, such as an error message, with the credentials masked in each URL that it contains.
pub fn masked(text: &str) -> String {
    URL_IN_TEXT.replace_all(text, |url: &Captures| masked_url(&url[0])).into_owned()
}

/// Splits a range of the URL at ASCII separators, and returns the range of each piece within the whole URL.
fn split_range(url: &str, whole: Range<usize>, separators: &[char]) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut start = whole.start;
    for piece in url[whole].split(separators) {
        ranges.push(start..start + piece.len());
        start += piece.len() + 1;
    }
    ranges
}

/// Cuts placeholders such as `{token}` out of a range of the URL, and returns the non-empty ranges of literal text that
/// are left.
pub(super) fn between_placeholders(url: &str, whole: Range<usize>) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut start = whole.start;
    for placeholder in PLACEHOLDER.find_iter(&url[whole.clone()]) {
        ranges.push(start..whole.start + placeholder.start());
        start = whole.start + placeholder.end();
    }
    ranges.push(start..whole.end);
    ranges.retain(|range| !range.is_empty());
    ranges
}

/// Tells whether a part of a URL has the format of a well-known token, or looks randomly generated.
fn looks_secret(text: &str) -> bool {
    let text = PLACEHOLDER.replace_all(text, "-");
    let decoded = percent_encoding::percent_decode_str(&text).decode_utf8_lossy();
    has_token_format(&decoded) || randomness::looks_random(&decoded)
}

/// Tells whether a text starts as a well-known token does, or holds a UUID.
pub fn has_token_format(text: &str) -> bool {
    TOKEN_FORMAT.is_match(text)
}

/// Tells whether a parameter's value is itself a URL with a secret parameter or a password, as the target of a redirect
/// in `?next=` can be. The value may be percent-encoded.
fn holds_url_with_credentials(value: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
    let mut parameters = decoded.split(['?', '&']).filter_map(|pair| pair.split_once('='));
    if parameters.any(|(name, _)| SECRET_NAME.is_match(name)) {
        return true;
    }
    decoded.contains("://") && URL_PARTS.captures(&decoded).is_some_and(|parts| parts.name("password").is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_masked_wherever_it_is_and_the_rest_is_kept() {
        // In each URL, the part between « and » is the one that must be masked.
        for case in [
            "https://«builder:pa55-w0rd»@ci.test/project/shop",
            "https://«me:p@ss:w»@ci.test:8443/",
            "https://«t0ken»@ci.test/",
            "https://«ghp_abc:x-oauth-basic»@ci.test/",
            "https://«ghp_abc»:{password}@ci.test/",
            "https://builder:{password}@ci.test/{path}?token={token}",
            "https://a.test/api/v4/projects/7/ref/main/trigger/pipeline?token=«glptt-EXAMPLE»",
            "https://a.test/build?job=shop&apiKey=«1»&access_token=«a b»&sig=«2»&author=me&keyword=x&design=y#secret=«3»",
            "https://a.test/?token=«a»{more}«b»",
            "https://a.test/?next=«https%3A%2F%2Fb.test%2F%3Ftoken%3Dabc»&t=«9f86d081884c7d659a2f»&«c2VjcmV0MTIzNDU2Nzg5MA==»",
            "https://hooks.slack.com/services/T0001/B0002/«abc»",
            "https://discord.com/api/webhooks/123456789012345678/«abc»/gitlab",
            "https://flux.test/hook/«bed6d00b5555b1603e1f59b94d7fdbca58089cb5663633fb83f2815dc626d92b»",
            "https://a.test/in/«0b3c1d2e-aaaa-4bbb-8ccc-0123456789ab»/with/key/«abc»;token=«d»",
            "https://api.telegram.org/«bot123:abc»/sendMessage",
            "https://a.test/«aB_cD-eF_gHiJ-kLmN_oPqR»",
            "{base}/hook?token=«abc»",
            "https://ci.test/job/my-service-2026-production/buildWithParameters?ref=release/1.2&to=a@b.test",
            "https://ci.test/generic-webhook-trigger/invoke/ContinuousIntegrationServer/$(project.path)",
            "https://[::1]:8080/가게/%EA%B0%80%EA%B2%8C%EA%B0%80%EA%B2%8C?a=한글",
        ] {
            let expected = regex("«.*?»").replace_all(case, REDACTED);
            assert_eq!(masked_url(&case.replace(['«', '»'], "")), expected);
            assert_eq!(masked_url(&expected), expected);
        }
    }

    #[test]
    fn urls_are_found_in_text() {
        let text = r#"see "https://me:pw@a.test/x" or http://b.test/?token=1 and mail me:you@c.test"#;
        assert_eq!(
            masked(text),
            r#"see "https://[redacted]@a.test/x" or http://b.test/?token=[redacted] and mail me:you@c.test"#
        );
    }

    #[test]
    fn any_text_can_be_masked() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = ["https://", "/", ":", "@", "?", "=", "&", "{a}", "token", "é", "glpat-", "#"];
        for _ in 0..20_000 {
            let url = String::from_iter((0..10).map(|_| pieces[random.usize(..pieces.len())]));
            let found = find(&url);
            assert!(found.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start), "{url}");
            assert_eq!(masked_url(&url).contains(REDACTED), !found.is_empty(), "{url}");
        }
    }
}
