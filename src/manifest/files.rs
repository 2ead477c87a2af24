//! Finding the files, and decoding them.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::WalkDir;

use crate::decode;
use crate::text::root_cause;

const MAX_FILE_BYTES: usize = 32 << 20;
const MAX_INPUT_BYTES: usize = 256 << 20;

pub enum FileContents {
    Text(String),
    /// Why it cannot be had.
    Unreadable(String),
    /// A link that leads nowhere, and whose name could be a directory's.
    DanglingLink,
}

/// The name of each file, and its contents. They end at the limit on the whole input.
///
/// A directory is read with its subdirectories, in order of name: the files ending in
/// `.yaml`, `.yml` or `.json` in any case of letters, less hidden ones and `kustomization` files.
pub fn files(paths: &[PathBuf]) -> impl Iterator<Item = (Arc<str>, FileContents)> {
    let all = paths.iter().flat_map(|path| {
        let is_stdin = path == Path::new("-");
        let stdin = is_stdin.then(|| ("<stdin>".into(), read(Ok(std::io::stdin().lock()))));
        stdin.into_iter().chain((!is_stdin).then(|| walk(path)).into_iter().flatten())
    });
    all.scan(0, |total, (name, contents)| {
        let was_within = *total <= MAX_INPUT_BYTES;
        *total += if let FileContents::Text(text) = &contents { text.len() } else { 0 };
        let over = || {
            FileContents::Unreadable(format!("the input is over the limit of {} MiB; split it", MAX_INPUT_BYTES >> 20))
        };
        was_within.then(|| (name, if *total <= MAX_INPUT_BYTES { contents } else { over() }))
    })
}

fn walk(root: &Path) -> impl Iterator<Item = (Arc<str>, FileContents)> {
    let entries = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    entries.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry.path())).filter_map(move |entry| {
        let (path, contents) = match &entry {
            Ok(entry) if entry.file_type().is_dir() || entry.depth() > 0 && !is_manifest(entry.path()) => return None,
            Ok(entry) => (entry.path(), read(File::open(entry.path()))),
            Err(error) => {
                let path = error.path().unwrap_or(root);
                let dangles =
                    error.depth() > 0 && error.io_error().is_some_and(|error| error.kind() == ErrorKind::NotFound);
                match path.extension() {
                    _ if error.depth() > 0 && is_hidden(path) => return None,
                    Some(_) if dangles && !is_manifest(path) => return None,
                    None if dangles => (path, FileContents::DanglingLink),
                    _ => (path, FileContents::Unreadable(root_cause(error))),
                }
            }
        };
        Some((path.to_string_lossy().into(), contents))
    })
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn is_manifest(path: &Path) -> bool {
    path.extension()
        .is_some_and(|ending| ["yaml", "yml", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known)))
        && path.file_stem().is_some_and(|stem| !stem.eq_ignore_ascii_case("kustomization"))
}

fn read(source: std::io::Result<impl Read>) -> FileContents {
    let mut bytes = Vec::new();
    let text = match source.and_then(|source| source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)) {
        Ok(..=MAX_FILE_BYTES) => decode::text(&bytes),
        Ok(_) => Err(format!("is over the limit of {} MiB; split it", MAX_FILE_BYTES >> 20)),
        Err(error) => Err(error.to_string()),
    };
    // Joining files with `cat` leaves their byte-order marks at the starts of lines.
    text.map_or_else(FileContents::Unreadable, |text| FileContents::Text(text.replace("\n\u{feff}", "\n")))
}
