//! Keeps a hook's URL, with its variables filled in, out of the text that GitLab returns about a delivery.

use std::sync::LazyLock;

use regex::Regex;

use crate::credentials::REDACTED;

/// This pattern finds a URL, or a path with its query, in text, HTML or JSON. `before` is the character in front of it.
static URL_OR_PATH: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?<before>^|[\s"'`>=(\[:,;])(?:[A-Za-z]+:)?\\?/(?:[^\s"<>\\]|\\[^"])+"#).expect("a valid regex")
});
/// This pattern matches a URL that has a variable in its scheme, its login or its host.
static VARIABLE_BEFORE_PATH: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^(?:[^/?#]*//)?[^/?#]*\{").expect("a valid regex"));

/// Hides every URL and path in a receiver's response, if the hook's URL has variables. A receiver may echo the address
/// that it was called at. GitLab never shows the variables' values, so they cannot be searched for.
pub fn hide_addresses(response: &str, hook_url: &str) -> String {
    if !hook_url.contains('{') {
        return response.into();
    }
    URL_OR_PATH.replace_all(response, format!("${{before}}{REDACTED}")).into_owned()
}

/// Hides what GitLab's message about a test or a resend may show of the values of the hook's URL variables. Network
/// errors name the host in many forms, so the whole message is hidden if the host may come from a variable.
pub fn hide_url_variables(message: &str, hook_url: &str) -> String {
    if VARIABLE_BEFORE_PATH.is_match(hook_url) {
        return "GitLab's message is not shown, since it may name a host that comes from a URL variable".into();
    }
    hide_addresses(message, hook_url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_form_of_a_filled_in_url_is_shown() {
        for message in [
            "URL 'https://ci.test/s3cr3t' is blocked",
            "<p>No route for /s3cr3t?a=b</p>",
            r#"{"path":"\/hook\/s3cr3t","status":404}"#,
            r#"{"url":"https:\/\/ci.test\/?a=1\u0026k=s3cr3t"}"#,
            "path=/it's-s3cr3t",
            "/s3cr3t",
        ] {
            assert!(!hide_url_variables(message, "https://ci.test/{k}").contains("s3cr3t"), "{message}");
            assert_eq!(hide_url_variables(message, "https://ci.test/"), message);
        }
        for url in ["https://{host}/hook", "https://{k}.ci.test", "{url}"] {
            assert!(!hide_url_variables("no connection to s3cr3t:443", url).contains("s3cr3t"), "{url}");
        }
        let plain = "<p>send application/json</p>";
        assert_eq!(hide_url_variables(plain, "https://ci.test/{k}"), plain);
    }
}
