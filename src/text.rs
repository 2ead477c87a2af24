//! Making outside text safe to show.

/// Fit for a terminal, a status, an Event or a log.
pub fn shown(text: &str) -> String {
    printable(&crate::credentials::masked(text))
}

/// In double quotes. Unlike `{:?}` it leaves the vowel signs of other scripts as they are.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(&text.replace('\\', "\\\\").replace('"', "\\\"")))
}

/// Escapes whatever a terminal would act on, or would let reorder a line.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut shown, character| {
        if is_control(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
        shown
    })
}

fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// JSON leaves DEL, the C1 controls and bidirectional overrides as they are; this escapes those too.
pub fn printable_json(json: &str) -> String {
    json.chars().fold(String::with_capacity(json.len()), |mut shown, character| {
        if character > '~' && is_control(character) {
            shown.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            shown.push(character);
        }
        shown
    })
}

/// At most `limit` bytes of `text`, with an ellipsis where it was cut.
pub fn clipped(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        return text.to_owned();
    }
    format!("{}...", &text[..text.floor_char_boundary(limit.saturating_sub(3))])
}

/// The deepest cause, which in network errors is the one that says what happened.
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
