//! Custom templates, at the time of a delivery.

use serde_json::Value;

use crate::gitlab::settings::Version;
use crate::gitlab::validation::{TEMPLATE_FIELD, within_json_limits};

const MAX_BYTES: usize = 4096;

/// The body to send, or why there is none.
pub fn render(template: &str, payload: &Value, version: Version) -> Result<Value, &'static str> {
    if template.trim().is_empty() {
        return Ok(payload.clone());
    }
    let (mut text, mut copied) = (String::new(), 0);
    for field in TEMPLATE_FIELD.captures_iter(template) {
        let (value, whole) = (dig(payload, &field[1])?, field.get_match());
        text += &template[copied..whole.start()];
        text += &as_text(value, version);
        copied = whole.end();
    }
    text += &template[copied..];
    let has_limits = version >= (19, 0);
    match serde_json::from_str(&text) {
        _ if has_limits && text.len() > MAX_BYTES => Err("JSON body too large"),
        Err(_) => Err("unexpected token"),
        Ok(Value::Null | Value::Bool(false)) => Err("the result is empty"),
        Ok(body) if has_limits && !within_json_limits(&body) => Err("too many elements"),
        Ok(body) => Ok(body),
    }
}

/// Before 18.6 nothing is escaped, and an unknown field is left empty.
fn as_text(value: &Value, version: Version) -> String {
    let json = value.to_string();
    match value {
        Value::Null if version < (18, 6) => String::new(),
        Value::String(text) if version < (18, 6) => text.clone(),
        Value::String(_) => json[1..json.len() - 1].into(),
        _ => json,
    }
}

/// As Ruby's `dig`, which passes through nothing but maps and nil.
fn dig<'a>(payload: &'a Value, path: &str) -> Result<&'a Value, &'static str> {
    path.split_terminator('.').try_fold(payload, |value, key| match value {
        Value::Object(_) | Value::Null => Ok(&value[key]),
        _ => Err("you may be trying to access an array value, which is not supported"),
    })
}
