//! Text from files, variables and Secrets, however it was saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// UTF-8, or UTF-16 with a byte-order mark, less that mark. The error says what to do, and quotes nothing.
pub fn text(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let decoded = char::decode_utf16(pairs.iter().map(|pair| unit(*pair))).collect::<Result<String, _>>();
        decoded.ok().filter(|_| odd.is_empty()).ok_or_else(|| "is not valid UTF-16; save it as UTF-8".to_owned())
    };
    let decoded = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            format!("is not UTF-8 text at line {line}; save it as that")
        })?,
    };
    if decoded.contains('\0') {
        return Err("has NUL bytes, as UTF-32 does, or UTF-16 with no byte-order mark; save it as UTF-8".into());
    }
    Ok(if decoded.starts_with('\u{feff}') { decoded.trim_start_matches('\u{feff}').into() } else { decoded })
}

/// A small file that holds a secret or a certificate.
pub fn file(path: &Path) -> Result<String> {
    const LIMIT: usize = 1 << 20;
    let (mut bytes, name) = (Vec::new(), path.display());
    let read = File::open(path).and_then(|file| file.take(LIMIT as u64 + 1).read_to_end(&mut bytes));
    ensure!(read.with_context(|| format!("cannot read {name}"))? <= LIMIT, "{name} is over the limit of 1 MiB");
    text(&bytes).map_err(|why| anyhow!("{name} {why}"))
}

/// `None` if it is not set.
pub fn variable(name: &str) -> Result<Option<String>> {
    let value = std::env::var_os(name).map(|value| text(value.as_encoded_bytes()));
    value.transpose().map_err(|why| anyhow!("the variable {name} {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_is_read_and_dropped_and_anything_doubtful_is_refused() {
        for bytes in [&b"\xef\xbb\xbfab"[..], b"\xff\xfea\0b\0", b"\xfe\xff\0a\0b"] {
            assert_eq!(text(bytes).unwrap(), "ab");
        }
        for (bytes, says) in
            [(&b"a\0b\0"[..], "UTF-16"), (b"a\n\xe9", "not UTF-8 text at line 2"), (b"\xff\xfea", "UTF-16")]
        {
            assert!(text(bytes).unwrap_err().contains(says));
        }
    }
}
