//! The Python programs that glhook is measured against.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use testbed::process::run;

/// The `bin` folder of an environment in the cache that has this package.
pub fn with_package(name: &str, version: &str) -> Result<PathBuf> {
    let environment = testbed::cache::root()?.join(format!("{name}-{version}"));
    let (programs, installed) = (environment.join("bin"), environment.join("installed"));
    if !installed.is_file() {
        eprintln!("Installing {name} into {}", environment.display());
        // The variable makes pyenv's shim find a 3.12, and means nothing to any other Python.
        let mut python = Command::new("python3.12");
        run(python.env("PYENV_VERSION", "3.12").args(["-m", "venv"]).arg(&environment), "")
            .with_context(|| format!("{name} needs python3.12"))?;
        run(Command::new(programs.join("pip")).args(["install", &format!("{name}=={version}")]), "")?;
        std::fs::write(installed, "")?;
    }
    Ok(programs)
}
