//! This file finds the manifest files that `-f` names, and reads each as text, within limits on size.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::{DirEntry, WalkDir};

use crate::sanitize_text::root_cause;
use crate::utf_decoding;

const MAX_FILE_BYTES: usize = 32 << 20;
const MAX_INPUT_BYTES: usize = 256 << 20;

pub struct InputFile {
    /// The name is the input file's path as error messages show it, or `<stdin>`.
    pub name: Arc<str>,
    pub contents: FileContents,
}

pub enum FileContents {
    Text(String),
    /// The file cannot be read, and the string tells the user why.
    Unreadable(String),
    /// The path is a broken symbolic link with no extension, so it may have pointed to a directory of manifests.
    DanglingLink,
}

/// Reads the files that `paths` name, one at a time. The path `-` means stdin.
///
/// A directory is read with its subdirectories, in order of name. Only files that end in `.yaml`, `.yml` or `.json`, in
/// any letter case, are read from it. Hidden files, hidden directories and `kustomization` files are skipped.
///
/// The file that takes the total size over the limit is returned as unreadable, and is the last one returned.
pub fn read_all(paths: &[PathBuf]) -> impl Iterator<Item = InputFile> {
    paths.iter().flat_map(|path| read_path(path)).scan(0, |total_bytes, mut file| {
        if *total_bytes > MAX_INPUT_BYTES {
            return None;
        }
        if let FileContents::Text(text) = &file.contents {
            *total_bytes += text.len();
        }
        if *total_bytes > MAX_INPUT_BYTES {
            let why = format!("the input is over the limit of {} MiB; split it", MAX_INPUT_BYTES >> 20);
            file.contents = FileContents::Unreadable(why);
        }
        Some(file)
    })
}

/// Reads what one `-f` argument names: stdin, a file, or the manifests below a directory.
fn read_path(root: &Path) -> Box<dyn Iterator<Item = InputFile> + '_> {
    if root == Path::new("-") {
        let contents = read_text(Ok(std::io::stdin().lock()));
        return Box::new(iter::once(InputFile { name: "<stdin>".into(), contents }));
    }
    let entries = WalkDir::new(root).follow_links(true).sort_by_file_name().into_iter();
    let visible = entries.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry.path()));
    Box::new(visible.filter_map(move |entry| match entry {
        Ok(entry) => read_entry(&entry),
        Err(error) => unreadable_entry(&error, root),
    }))
}

/// Reads one entry of a directory walk, or returns `None` to skip it. A file that the user named directly is read
/// whatever its extension is.
fn read_entry(entry: &DirEntry) -> Option<InputFile> {
    let path = entry.path();
    let is_in_directory = entry.depth() > 0;
    if entry.file_type().is_dir() || (is_in_directory && !is_manifest(path)) {
        return None;
    }
    Some(InputFile { name: path.to_string_lossy().into(), contents: read_text(File::open(path)) })
}

/// Turns an error of a directory walk into a file to report. Returns `None` if the path is hidden, or is a broken link
/// with a name that no manifest has, since it would have been skipped anyway.
fn unreadable_entry(error: &walkdir::Error, root: &Path) -> Option<InputFile> {
    let path = error.path().unwrap_or(root);
    let is_in_directory = error.depth() > 0;
    if is_in_directory && is_hidden(path) {
        return None;
    }
    let is_dangling_link = is_in_directory && error.io_error().is_some_and(|error| error.kind() == ErrorKind::NotFound);
    let contents = match path.extension() {
        Some(_) if is_dangling_link && !is_manifest(path) => return None,
        None if is_dangling_link => FileContents::DanglingLink,
        _ => FileContents::Unreadable(root_cause(error)),
    };
    Some(InputFile { name: path.to_string_lossy().into(), contents })
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn is_manifest(path: &Path) -> bool {
    let (Some(stem), Some(extension)) = (path.file_stem(), path.extension()) else { return false };
    let has_manifest_extension = ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known));
    has_manifest_extension && !stem.eq_ignore_ascii_case("kustomization")
}

fn read_text(source: std::io::Result<impl Read>) -> FileContents {
    let mut bytes = Vec::new();
    let length = source.and_then(|source| source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    let text = match length {
        Ok(..=MAX_FILE_BYTES) => utf_decoding::text(&bytes),
        Ok(_) => Err(format!("is over the limit of {} MiB; split it", MAX_FILE_BYTES >> 20)),
        Err(error) => Err(error.to_string()),
    };
    match text {
        // Joining files with `cat` leaves their byte-order marks at the starts of lines, so those are removed too.
        Ok(text) => FileContents::Text(text.replace("\n\u{feff}", "\n")),
        Err(why) => FileContents::Unreadable(why),
    }
}
