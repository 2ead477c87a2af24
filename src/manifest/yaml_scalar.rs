//! This file decides whether an unquoted YAML scalar is null, a boolean, a number or a string. It follows kubectl,
//! which reads YAML 1.1, where `yes` is a boolean and `010` is an octal number.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

static FLOAT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?$").expect("a valid regex"));

/// Returns the null, boolean or number that an unquoted scalar stands for, or `None` if the scalar is a string.
pub fn resolve(text: &str) -> Option<Value> {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Some(Value::Null),
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "true" | "True" | "TRUE" => Some(true.into()),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" | "false" | "False" | "FALSE" => Some(false.into()),
        // JSON cannot express infinity or NaN, so kubectl fails on them. An arbitrary number is returned in their
        // place, which makes validation refuse the value wherever the schema wants a string.
        _ if matches!(text.trim_start_matches(['+', '-']), ".inf" | ".Inf" | ".INF" | ".nan" | ".NaN" | ".NAN") => {
            Some(f64::MAX.into())
        }
        _ if text.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first)) => {
            let without_separators = text.replace('_', "");
            integer(&without_separators).or_else(|| float(&without_separators))
        }
        _ => None,
    }
}

fn integer(text: &str) -> Option<Value> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (radix, digits) = match unsigned.get(..2) {
        Some("0x" | "0X") => (16, &unsigned[2..]),
        Some("0o" | "0O") => (8, &unsigned[2..]),
        Some("0b" | "0B") => (2, &unsigned[2..]),
        Some(_) if unsigned.starts_with('0') => (8, unsigned),
        _ => (10, unsigned),
    };
    // Rust's integer parser accepts a sign of its own, but YAML reads text such as `--1` or `0x-1` as a string.
    if digits.starts_with(['+', '-']) {
        return None;
    }
    let magnitude = i64::from_str_radix(digits, radix).ok()?;
    Some((sign * magnitude).into())
}

fn float(text: &str) -> Option<Value> {
    let float = text.parse::<f64>().ok()?;
    (float.is_finite() && FLOAT.is_match(text)).then(|| from_float(float))
}

/// Converts a float to JSON as kubectl does, which sends a whole number such as 20.0 as the integer 20.
pub fn from_float(float: f64) -> Value {
    if float.fract() == 0.0 && float.abs() < 1e15 { (float as i64).into() } else { float.into() }
}
