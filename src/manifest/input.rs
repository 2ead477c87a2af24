//! Finding the files, and decoding them.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::WalkDir;

const MAX_FILE_BYTES: u64 = 32 << 20;

/// Calls `visit` with the name of each file and its text, or why that cannot be had.
///
/// A directory is read with its subdirectories, in order of name: the files ending in
/// `.yaml`, `.yml` or `.json` in any case of letters, less hidden ones and `kustomization` files.
pub fn for_each_file(paths: &[PathBuf], mut visit: impl FnMut(Arc<str>, Result<String, String>)) {
    let name = |path: &Path| Arc::from(path.to_string_lossy());
    for path in paths {
        if path == Path::new("-") {
            visit("<stdin>".into(), read(std::io::stdin().lock()));
            continue;
        }
        let visible =
            |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
        for entry in WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(visible) {
            match entry {
                Ok(entry) if entry.file_type().is_dir() || entry.depth() > 0 && !is_manifest(entry.path()) => {}
                Ok(entry) => visit(
                    name(entry.path()),
                    File::open(entry.path()).map_err(|error| error.to_string()).and_then(read),
                ),
                Err(error) => visit(name(error.path().unwrap_or(path)), Err(crate::text::root_cause(&error))),
            }
        }
    }
}

fn is_manifest(path: &Path) -> bool {
    path.extension()
        .is_some_and(|ending| ["yaml", "yml", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known)))
        && path.file_stem().is_some_and(|stem| !stem.eq_ignore_ascii_case("kustomization"))
}

fn read(source: impl Read) -> Result<String, String> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("is over the limit of {} MiB; split it", MAX_FILE_BYTES >> 20));
    }
    decode(&bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark, as kubectl takes them.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().map(|pair| unit(*pair))).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or_else(|| "is not valid UTF-16; save it as UTF-8".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as that")
        })?,
    };
    if text.contains('\0') {
        return Err("has NUL bytes, as UTF-32 does, or UTF-16 with no byte-order mark; save it as UTF-8".into());
    }
    // Joining files with `cat` leaves their marks at the starts of lines.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}
