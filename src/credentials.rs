//! Credentials in URLs. [`find`] alone decides what is one, for all that is shown and for `import`.
//!
//! A URL does not say which of its parts are secret, so this goes by their place, their name and their look. It works
//! on the text, since a URL with placeholders does not parse.

use std::ops::Range;
use std::sync::LazyLock;

use regex::{Captures, Regex};

pub const REDACTED: &str = "[redacted]";
/// The name of a URL variable, as GitLab allows it.
pub const VARIABLE: &str = "[A-Za-z]+[0-9]*(?:[._-][A-Za-z0-9]+)*";

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

static URL_IN_TEXT: LazyLock<Regex> =
    LazyLock::new(|| regex(&format!(r#"(?:[A-Za-z]+://|\{{{VARIABLE}\}}[/?:])[^[:space:]"<>\\]*"#)));
static URL_PARTS: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?s)^(?:[^/?#]*//)?(?:(?<user>[^/?#:]*)(?::(?<password>[^/?#]*))?@)?[^/?#]*(?<path>[^?#]*)(?<rest>.*)$")
});
static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| regex(&format!(r"\{{{VARIABLE}\}}|\$\(project\.[a-z]+\)|\[redacted\]")));
static SECRET_NAME: LazyLock<Regex> = LazyLock::new(|| {
    let endings = "token|secret|key|pass(?:word|wd|phrase)?|pwd|signature|credentials?|auth(?:orization)?|hmac|jwt";
    regex(&format!(r"(?i)(?:{endings})(?:$|[^a-z])|(?:^|[^a-z])(?:sig|code|hash|pw|session|sid)$"))
});
/// What comes before a secret segment of a path: a word for one, or the form of Slack's and Discord's addresses.
static BEFORE_SECRET: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?-u)(?:/(?i:token|secret|key|apikey|password)|/services/T[0-9A-Z]+/B[0-9A-Z]+|/api/webhooks/[0-9]+)/$")
});
static TOKEN_FORMAT: LazyLock<Regex> = LazyLock::new(|| {
    let prefixes = "gl(?:pat|ptt|dt|rt|cbt|ft|oas|imt|soat|agent)-|gh[pousr]_|xox[a-z]-|whsec_|bot[0-9]+:";
    regex(&format!("^(?:{prefixes})|[[:xdigit:]]{{8}}(?:-[[:xdigit:]]{{4}}){{3}}-[[:xdigit:]]{{12}}"))
});

#[derive(Debug)]
pub struct Credential {
    pub range: Range<usize>,
    /// `user`, `password`, `token` or `secret`.
    pub role: &'static str,
}

/// In order. None overlaps another, or a placeholder.
pub fn find(url: &str) -> Vec<Credential> {
    let Some(parts) = URL_PARTS.captures(url) else { return Vec::new() };
    let part = |name| parts.name(name).map(|part| part.range()).unwrap_or_default();
    let mut found = Vec::new();

    // A name that stands alone is a token, and one beside a password can be.
    let (user, password) = (part("user"), part("password"));
    if password.is_empty() || looks_secret(&url[user.clone()]) || &url[password.clone()] == "x-oauth-basic" {
        found.push((user, "user"));
    }
    found.push((password, "password"));
    let segments = pieces(url, part("path"), &['/', ';']);
    for piece in segments.chain(pieces(url, part("rest"), &['?', '&', '#'])) {
        let text = &url[piece.clone()];
        let (name, value) =
            text.split_once('=').filter(|(_, value)| !value.trim_matches('=').is_empty()).unwrap_or(("", text));
        let range = piece.end - value.len()..piece.end;
        if SECRET_NAME.is_match(name) {
            found.push((range, "token"));
        } else if looks_secret(name) || BEFORE_SECRET.is_match(&url[..piece.start]) {
            found.push((piece, "secret"));
        } else if looks_secret(value) || holds_url_with_credentials(value) {
            found.push((range, "secret"));
        }
    }
    let literal =
        |(range, role)| between_placeholders(url, range).into_iter().map(move |range| Credential { range, role });
    found.into_iter().flat_map(literal).collect()
}

pub fn masked_url(url: &str) -> String {
    let login = URL_PARTS.captures(url).and_then(|parts| Some(parts.name("user")?.start()));
    let (mut shown, mut copied) = (String::new(), 0);
    for Credential { range, role } in find(url) {
        // A user's name is half of a login.
        let start = login.filter(|_| role == "password").unwrap_or(range.start);
        if start >= copied {
            shown += &url[copied..start];
            shown += REDACTED;
        }
        copied = range.end;
    }
    shown + &url[copied..]
}

/// With each URL in it masked.
pub fn masked(text: &str) -> String {
    URL_IN_TEXT.replace_all(text, |url: &Captures| masked_url(&url[0])).into_owned()
}

fn pieces(url: &str, whole: Range<usize>, separators: &'static [char]) -> impl Iterator<Item = Range<usize>> {
    let mut start = whole.start;
    url[whole].split(separators).map(move |piece| {
        let range = start..start + piece.len();
        start = range.end + 1;
        range
    })
}

fn between_placeholders(url: &str, whole: Range<usize>) -> Vec<Range<usize>> {
    let (mut start, mut ranges) = (whole.start, Vec::new());
    for placeholder in PLACEHOLDER.find_iter(&url[whole.clone()]) {
        ranges.push(start..whole.start + placeholder.start());
        start = whole.start + placeholder.end();
    }
    ranges.push(start..whole.end);
    ranges.retain(|range| !range.is_empty());
    ranges
}

fn looks_secret(text: &str) -> bool {
    let text = PLACEHOLDER.replace_all(text, "-");
    let count = |text: &str, class: fn(&u8) -> bool| text.bytes().filter(class).count();
    // Words change between small letters and anything else far less often than random text does.
    let is_jumbled = |text: &str| {
        let pairs = text.as_bytes().windows(2).filter(|pair| pair.iter().all(u8::is_ascii_alphanumeric));
        let changes = pairs.filter(|pair| pair[0].is_ascii_lowercase() != pair[1].is_ascii_lowercase()).count();
        text.len() >= 20 && changes * 3 >= text.len()
    };
    let is_random = |run: &str| match (count(run, u8::is_ascii_digit), count(run, u8::is_ascii_alphabetic)) {
        (0, _) => run.len() >= 20 && count(run, u8::is_ascii_lowercase) == 0,
        (_, letters) => run.len() >= 16 && letters > 0,
    };
    let decoded = percent_encoding::percent_decode_str(&text).decode_utf8_lossy();
    TOKEN_FORMAT.is_match(&decoded)
        || is_jumbled(&decoded)
        || decoded.split(|c: char| !c.is_ascii_alphanumeric()).any(is_random)
}

/// As a parameter that says where to go next can.
fn holds_url_with_credentials(value: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
    let named =
        decoded.split(['?', '&']).filter_map(|pair| pair.split_once('=')).any(|(name, _)| SECRET_NAME.is_match(name));
    named
        || URL_PARTS.captures(&decoded).is_some_and(|parts| decoded.contains("://") && parts.name("password").is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_masked_wherever_it_is_and_the_rest_is_kept() {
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
        let (mut random, pieces) = (
            fastrand::Rng::with_seed(1),
            ["https://", "/", ":", "@", "?", "=", "&", "{a}", "token", "é", "glpat-", "#"],
        );
        for _ in 0..20_000 {
            let url = String::from_iter((0..10).map(|_| pieces[random.usize(..pieces.len())]));
            let found = find(&url);
            assert!(found.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start), "{url}");
            assert_eq!(masked_url(&url).contains(REDACTED), !found.is_empty(), "{url}");
        }
    }
}
