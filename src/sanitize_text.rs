//! This file makes text from outside, such as from GitLab or a manifest, safe to show. It masks credentials, escapes
//! control characters, and limits length.

/// Masks the credentials in any URLs and escapes control characters, so that the text can go to a terminal, a status,
/// an Event or a log.
pub fn sanitized(text: &str) -> String {
    printable(&crate::credentials::masked(text))
}

/// Puts text in double quotes, and escapes quotes, backslashes and control characters. Unlike `{:?}`, it does not
/// escape combining characters, so the vowel signs of scripts such as Thai and Devanagari stay readable.
pub fn quoted(text: &str) -> String {
    let escaped = text.replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", printable(&escaped))
}

/// Escapes every character that a terminal would treat as a command, and Unicode's overrides and isolates, which can
/// reverse the order in which a line is displayed.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_control(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Tells whether a character is unsafe to print. Besides the control characters, those are Unicode's line and paragraph
/// separators, its bidirectional overrides and isolates, the byte-order mark, and U+FFFE and U+FFFF.
fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// Escapes the unsafe characters that a JSON serializer leaves in strings: DEL, the C1 controls and the bidirectional
/// overrides, among others. The result is still JSON with the same meaning.
pub fn printable_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if character > '~' && is_control(character) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Shortens text to at most `limit` bytes without splitting a character. Text that was cut ends in `...`.
pub fn clipped(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.to_owned();
    }
    let end = text.floor_char_boundary(limit.saturating_sub("...".len()));
    format!("{}...", &text[..end])
}

/// Returns the message of the last error in a chain of sources. For a network error, only that one says what actually
/// happened, such as that the connection was refused.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_escaped_and_other_text_is_kept() {
        assert_eq!(printable("a\x1b[2J\u{9b}\u{202e}\n한글！"), r"a\u{1b}[2J\u{9b}\u{202e}\n한글！");
        assert_eq!(printable_json("{\n\"a\u{7f}\u{9b}é\"}"), "{\n\"a\\u007f\\u009bé\"}");
    }

    #[test]
    fn quoted_text_reads_as_it_was_written() {
        assert_eq!(quoted("เริ่มบิลด์ शुरू \"a\\n\"\n"), r#""เริ่มบิลด์ शुरू \"a\\n\"\n""#);
    }

    #[test]
    fn clipping_keeps_whole_characters() {
        assert_eq!(clipped("한글한글", 8), "한...");
        assert_eq!(clipped("short", 8), "short");
    }
}
