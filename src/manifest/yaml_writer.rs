//! YAML that means the same to kubectl and to other readers, and is safe on a terminal.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde::Serialize;
use serde_yaml::Value;

use super::yaml_scalar;
use crate::text::{printable, printable_json};

const SENTINEL: &str = "glhook-quoted-";
static NUMBERED_SENTINEL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!("{SENTINEL}([0-9]+)")).expect("a valid regex"));

/// What some YAML 1.1 reader takes for a time, a date, a number or a special key.
static AMBIGUOUS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r"^(=|<<|[-+]?[0-9.][0-9_]*[:.][0-9_:.]*|[-+]?0x[0-9a-fA-F_]+|[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}([Tt\s].*)?)$",
    )
    .expect("a valid regex")
});

/// serde_yaml leaves `yes` and `1_000` unquoted and has no way to be told otherwise.
/// Such strings are written as stand-ins, which are then replaced by JSON strings.
pub fn to_yaml(value: &impl Serialize) -> Result<String, serde_yaml::Error> {
    let (mut value, mut quoted) = (serde_yaml::to_value(value)?, Vec::new());
    replace_with_sentinels(&mut value, &mut quoted);
    let yaml = serde_yaml::to_string(&value)?;
    let swap_in = |found: &Captures| {
        found[1].parse().ok().and_then(|index: usize| quoted.get(index).cloned()).unwrap_or_default()
    };
    Ok(NUMBERED_SENTINEL.replace_all(&yaml, swap_in).into_owned())
}

fn replace_with_sentinels(value: &mut Value, quoted: &mut Vec<String>) {
    match value {
        Value::String(text)
            if yaml_scalar::resolve(text).is_some()
                || AMBIGUOUS.is_match(text)
                || text.contains(SENTINEL)
                || printable(text) != *text =>
        {
            let text = std::mem::replace(text, format!("{SENTINEL}{}", quoted.len()));
            quoted.push(printable_json(&serde_json::Value::from(text).to_string()));
        }
        Value::Sequence(items) => items.iter_mut().for_each(|item| replace_with_sentinels(item, quoted)),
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
        assert_eq!(parse::documents(&yaml, &mut Default::default()).unwrap()[0].to_json().unwrap(), value);
        for text in ["12:30", "190:20:30.15", "2026-01-02", "2026-1-2 3:04:05", "=", "<<", "on"] {
            assert_eq!(to_yaml(&json!({text: text})).unwrap(), format!("\"{text}\": \"{text}\"\n"));
        }
    }
}
