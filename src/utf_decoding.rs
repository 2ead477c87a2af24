//! This file decodes the bytes of files, environment variables and Secrets as text. It accepts UTF-16 and byte-order
//! marks as well as plain UTF-8, because editors and shells on Windows save text in those forms.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// A file with a secret or a certificate may have at most this size.
const MAX_FILE_BYTES: usize = 1 << 20;

/// Decodes UTF-8, or UTF-16 that starts with a byte-order mark, and removes any byte-order mark from the start.
///
/// An error reads like "is not valid UTF-16; save it as UTF-8", and the caller puts the name of the file or value
/// before it. It never quotes the bytes, which may be a secret.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    let decoded = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    if decoded.contains('\0') {
        return Err("has NUL bytes, so it may be UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8".into());
    }
    Ok(if decoded.starts_with('\u{feff}') { decoded.trim_start_matches('\u{feff}').into() } else { decoded })
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            Err(format!("is not UTF-8 text at line {line}; save it as UTF-8"))
        }
    }
}

fn utf16(bytes: &[u8], to_code_unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let code_units = pairs.iter().map(|pair| to_code_unit(*pair));
    match char::decode_utf16(code_units).collect::<Result<String, _>>() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err("is not valid UTF-16; save it as UTF-8".into()),
    }
}

/// Reads a small text file, such as one with a secret or a certificate. A file of more than 1 MiB is an error.
pub fn file(path: &Path) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    let length = File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(length <= MAX_FILE_BYTES, "{name} is over the limit of 1 MiB");
    text(&bytes).map_err(|why| anyhow!("{name} {why}"))
}

/// Reads an environment variable as text. Returns `None` if the variable is not set.
pub fn variable(name: &str) -> Result<Option<String>> {
    let Some(value) = std::env::var_os(name) else { return Ok(None) };
    let decoded = text(value.as_encoded_bytes()).map_err(|why| anyhow!("the variable {name} {why}"))?;
    Ok(Some(decoded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_is_dropped_and_other_encodings_are_refused() {
        for bytes in [&b"\xef\xbb\xbfab"[..], b"\xff\xfea\0b\0", b"\xfe\xff\0a\0b"] {
            assert_eq!(text(bytes).unwrap(), "ab");
        }
        for (bytes, expected) in
            [(&b"a\0b\0"[..], "UTF-16"), (b"a\n\xe9", "not UTF-8 text at line 2"), (b"\xff\xfea", "UTF-16")]
        {
            assert!(text(bytes).unwrap_err().contains(expected));
        }
    }
}
