//! This file writes YAML that kubectl and other YAML readers all read back as the same values, and that holds no
//! character which a terminal would act on.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde::Serialize;
use serde_yaml::Value;

use super::yaml_scalar;
use crate::sanitize_text::{printable, printable_json};

/// While serde_yaml writes a document, each string that needs quotes is replaced by this prefix and a number.
const SENTINEL: &str = "glhook-quoted-";
static NUMBERED_SENTINEL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!("{SENTINEL}([0-9]+)")).expect("a valid regex"));

/// This pattern matches strings that some YAML 1.1 readers would take for a time, a date, a number or a special key, if
/// they were written without quotes.
static AMBIGUOUS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"^(=|<<|[-+]?[0-9.][0-9_]*[:.][0-9_:.]*|[-+]?0x[0-9a-fA-F_]+|[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}([Tt\s].*)?)$",
    )
    .expect("a valid regex")
});

/// Serializes a value as YAML, with quotes around every string that a reader could take for another type.
///
/// serde_yaml writes strings such as `yes` and `1_000` without quotes, and has no option to change that. So such
/// strings are replaced by numbered sentinels before it runs, and the sentinels in its output are replaced by JSON
/// strings.
pub fn to_yaml(value: &impl Serialize) -> Result<String, serde_yaml::Error> {
    let mut value = serde_yaml::to_value(value)?;
    let mut quoted = Vec::new();
    replace_with_sentinels(&mut value, &mut quoted);
    let yaml = serde_yaml::to_string(&value)?;
    let quoted_string = |sentinel: &Captures| {
        let index = sentinel[1].parse::<usize>().ok();
        index.and_then(|index| quoted.get(index)).cloned().unwrap_or_default()
    };
    Ok(NUMBERED_SENTINEL.replace_all(&yaml, quoted_string).into_owned())
}

/// Replaces each key or value that needs quotes in YAML by a sentinel, which is a numbered placeholder, and appends its
/// quoted form to `quoted`. The number in the sentinel is the index in `quoted`.
fn replace_with_sentinels(value: &mut Value, quoted: &mut Vec<String>) {
    match value {
        Value::String(text) if needs_quotes(text) => {
            let sentinel = format!("{SENTINEL}{}", quoted.len());
            let original = std::mem::replace(text, sentinel);
            quoted.push(printable_json(&serde_json::Value::from(original).to_string()));
        }
        Value::Sequence(items) => {
            for item in items {
                replace_with_sentinels(item, quoted);
            }
        }
        Value::Mapping(fields) => {
            for (mut key, mut field) in std::mem::take(fields) {
                replace_with_sentinels(&mut key, quoted);
                replace_with_sentinels(&mut field, quoted);
                fields.insert(key, field);
            }
        }
        _ => {}
    }
}

fn needs_quotes(text: &str) -> bool {
    let reads_as_other_type = yaml_scalar::resolve(text).is_some() || AMBIGUOUS.is_match(text);
    let looks_like_sentinel = text.contains(SENTINEL);
    let has_control_characters = printable(text) != text;
    reads_as_other_type || looks_like_sentinel || has_control_characters
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::manifest::parse;

    #[test]
    fn every_string_reads_back_as_itself() {
        let value = json!([
            "yes",
            "off",
            "N",
            "1_000",
            "0o17",
            "1e3",
            "~",
            "",
            " a ",
            "a: b",
            "#c",
            "{x}",
            "a\nb\n",
            "\x1b[2J\u{85}\u{2028}",
            "glhook-quoted-0",
            "한글 🙂",
            "<<",
            "---",
        ]);
        let yaml = to_yaml(&value).unwrap();
        assert!(yaml.lines().all(|line| printable(line) == line), "{yaml}");
        let documents = parse::documents(&yaml, &mut Default::default()).unwrap();
        assert_eq!(documents[0].to_json().unwrap(), value);
        for text in ["12:30", "190:20:30.15", "2026-01-02", "2026-1-2 3:04:05", "=", "<<", "on"] {
            assert_eq!(to_yaml(&json!({text: text})).unwrap(), format!("\"{text}\": \"{text}\"\n"));
        }
    }
}
