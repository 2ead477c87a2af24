//! Ruby's strict URL parser, which a delivery goes through and saving a hook does not.

use std::sync::LazyLock;

use regex::Regex;

/// This is the grammar of RFC 3986, except that a query may hold anything.
static URI: LazyLock<Regex> = LazyLock::new(|| {
    let run = |more: &str| format!(r"(?:%[[:xdigit:]]{{2}}|[[:alnum:]\-._~!$&'()*+,;={more}])*");
    let (user, name, path, fragment) = (run(":"), run(""), run(":@/"), run(":@/?"));
    let authority = format!(r"(?:{user}@)?(?:\[[[:xdigit:]:.]+\]|{name})(?::[0-9]*)?");
    Regex::new(&format!(r"^[[:alpha:]]+://{authority}(?:/{path})?(?:\?(?<query>[^#]*))?(?:#{fragment})?$"))
        .expect("a valid regex")
});
static BAD_ESCAPE: LazyLock<Regex> = LazyLock::new(|| Regex::new("%[[:^xdigit:]]{2}").expect("a valid regex"));

/// Returns Ruby's error text if it refuses the URL. That text quotes the whole URL.
pub fn check(url: &str) -> Result<(), String> {
    if !url.is_ascii() {
        return Err(format!("URI must be ascii only {}", quoted(url)));
    }
    let parts = URI.captures(url).ok_or_else(|| format!("bad URI (is not URI?): {}", quoted(url)))?;
    match parts.name("query").and_then(|query| BAD_ESCAPE.find(query.as_str())) {
        Some(escape) => Err(format!("invalid percent escape: {}", escape.as_str())),
        None => Ok(()),
    }
}

/// Quotes text as Ruby's `dump` does.
fn quoted(text: &str) -> String {
    let escaped = |(at, character): (usize, char)| match character {
        '"' | '\\' | '\t' | '\n' | '\r' => character.escape_default().to_string(),
        '#' if text[at + 1..].starts_with(['{', '$', '@']) => r"\#".into(),
        ' '..='~' => character.into(),
        '\0'..='\x7f' => format!(r"\x{:02X}", u32::from(character)),
        '\u{80}'..='\u{ffff}' => format!(r"\u{:04X}", u32::from(character)),
        _ => format!(r"\u{{{:X}}}", u32::from(character)),
    };
    format!("\"{}\"", String::from_iter(text.char_indices().map(escaped)))
}
