//! glhook's part of the user's cache folder, for programs that are slow to build or fetch.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::in_repo;
use crate::process::Scratch;

/// The name of a folder that holds unfinished work starts with this.
const PARTIAL: &str = "partial-";

pub fn root() -> Result<PathBuf> {
    if let Some(folder) = std::env::var_os("XDG_CACHE_HOME").filter(|folder| !folder.is_empty()) {
        return Ok(std::path::absolute(folder)?.join("glhook"));
    }
    let home = std::env::home_dir().context("set HOME or XDG_CACHE_HOME")?;
    Ok(home.join(".cache/glhook"))
}

/// The folder for what is built from these files of a Go module in the checkout. It changes when they do.
pub fn folder_for_module(module: &str, files: &[&str]) -> Result<PathBuf> {
    let mut contents = Vec::new();
    for file in files {
        contents.extend(fs::read(in_repo(module).join(file))?);
    }
    let name = module.rsplit('/').next().unwrap_or(module);
    folder_for(name, &contents)
}

/// The folder for what is made from `inputs`. It changes when they do.
pub fn folder_for(name: &str, inputs: &[u8]) -> Result<PathBuf> {
    let digest = String::from_iter(Sha256::digest(inputs).iter().map(|byte| format!("{byte:02x}")));
    Ok(root()?.join(format!("{name}-{}", &digest[..16])))
}

/// Gives the file or folder `name` in `folder`. If that does not exist, `create` is given a path to write it to.
///
/// The path is in a temporary folder, which `create` may use for other files too. The result is renamed into place
/// only when `create` succeeds, so a failure or an interruption leaves nothing that a later run could take for it.
pub fn get_or_create(
    folder: &Path,
    name: &str,
    minutes: u32,
    create: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let path = folder.join(name);
    if path.exists() {
        return Ok(path);
    }
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let lock = File::create(folder.join("lock")).with_context(|| format!("cannot write in {}", folder.display()))?;
    if lock.try_lock().is_err() {
        say(&format!("Waiting for other set-up in {} before {name}", folder.display()));
        lock.lock()?;
    }
    if path.exists() {
        return Ok(path);
    }
    remove_partial_folders(folder)?;
    say(&format!("Setting up {}: once, up to {minutes} min on two cores", path.display()));
    let partial = Scratch::new_in(folder, PARTIAL)?;
    let output = partial.path().join(name);
    with_progress(name, || create(&output))?;
    fs::rename(output, &path)?;
    Ok(path)
}

/// A temporary folder outlives its process only if the whole machine stopped. The caller holds the lock, so none is in use.
fn remove_partial_folders(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(PARTIAL) {
            // This can race with the clean-up of a process that has just ended.
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    Ok(())
}

fn with_progress<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let (working, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let started = Instant::now();
            while finished.recv_timeout(Duration::from_secs(30)) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(&format!("  still setting up {name} ({} s)", started.elapsed().as_secs()));
            }
        });
        let result = work();
        drop(working);
        result
    })
}

/// Writes to the real stderr, because the test harness captures `eprintln!`.
pub(crate) fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names_in(folder: &Scratch) -> Vec<String> {
        let entries = fs::read_dir(folder.path()).unwrap();
        let mut names = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
        names.sort();
        names
    }

    #[test]
    fn a_failure_leaves_nothing_half_made() {
        let folder = Scratch::new().unwrap();
        let failed = get_or_create(folder.path(), "example", 1, |output| {
            fs::write(output, "half")?;
            anyhow::bail!("the disk is full")
        });
        assert_eq!(failed.unwrap_err().to_string(), "the disk is full");
        assert_eq!(names_in(&folder), ["lock"]);
    }

    #[test]
    fn what_a_power_cut_left_is_removed() {
        let folder = Scratch::new().unwrap();
        fs::create_dir_all(folder.path().join("partial-old/example")).unwrap();
        get_or_create(folder.path(), "example", 1, |output| Ok(fs::write(output, "whole")?)).unwrap();
        assert_eq!(names_in(&folder), ["example", "lock"]);
    }
}
