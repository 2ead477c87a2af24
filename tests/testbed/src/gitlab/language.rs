//! GitLab translates some messages into the language of the token's user. The simulator knows German.

use std::sync::LazyLock;

use regex::Regex;

use super::Reply;

/// The first three are GitLab's German, and the others the simulator's own.
const GERMAN: &[(&str, &str)] = &[
    (r"Ensure the project has issues\.", "Versichere dich, dass das Projekt Tickets hat."),
    (
        r"This endpoint has been requested too many times\. Try again later\.",
        "Dieser Endpunkt wurde zu oft angefordert. Versuche es später erneut.",
    ),
    (r"is too long \(maximum is (\d+) characters\)", "ist zu lang (mehr als $1 Zeichen)"),
    ("Ensure the project has", "Stelle sicher, dass das Projekt dies hat:"),
    (r"Ensure the wiki is enabled and has pages\.", "Das Wiki muss aktiviert sein und Seiten haben."),
    (r"The hook URL has changed\. This log entry cannot be retried\.", "Die Hook-URL wurde geändert."),
    ("Maximum number of", "Höchstzahl von"),
    ("must be a valid json schema", "muss ein gültiges JSON-Schema sein"),
];

static PATTERNS: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
    GERMAN.iter().map(|(english, german)| (Regex::new(english).expect("a valid regex"), *german)).collect()
});

pub fn translate(mut refusal: Reply, language: &str) -> Reply {
    if language == "de" {
        for (english, german) in PATTERNS.iter() {
            refusal.body = english.replace_all(&refusal.body, *german).into_owned();
        }
    }
    refusal
}
