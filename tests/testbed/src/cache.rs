//! glhook's part of the user's cache folder, for programs that are slow to build or fetch.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::in_repo;

/// The file or folder `name` in `cache`. If it is not there, `make` is given a path to write it to.
pub fn made_once(cache: &Path, name: &str, minutes: u32, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let made = cache.join(name);
    if made.exists() {
        return Ok(made);
    }
    fs::create_dir_all(cache)?;
    let lock = File::create(cache.join("lock"))?;
    lock.lock()?;
    if !made.exists() {
        say(&format!("Building {name} into {}: once, up to {minutes} min on two cores", cache.display()));
        let partial = cache.join(format!("{name}.partial"));
        with_progress(name, || make(&partial))?;
        fs::rename(partial, &made)?;
    }
    Ok(made)
}

/// For what is built from these files of a Go module in the checkout.
pub fn cache_folder(module: &str, files: &[&str]) -> Result<PathBuf> {
    let mut contents = Sha256::new();
    for file in files {
        contents.update(fs::read(in_repo(module).join(file))?);
    }
    let (name, digest) = (module.rsplit('/').next().unwrap_or(module), format!("{:x}", contents.finalize()));
    Ok(cache_root()?.join(format!("{name}-{}", &digest[..16])))
}

/// glhook's part of the user's cache folder.
pub fn cache_root() -> Result<PathBuf> {
    let root =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(root.context("set HOME or XDG_CACHE_HOME")?.join("glhook"))
}

fn with_progress<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let (working, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let started = Instant::now();
            while finished.recv_timeout(Duration::from_secs(30)) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(&format!("  still building {name} ({} s)", started.elapsed().as_secs()));
            }
        });
        let result = work();
        drop(working);
        result
    })
}

/// Writes to the real stderr; the test harness captures `eprintln!`.
fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
