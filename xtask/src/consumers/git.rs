//! Git repositories, served on loopback.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use testbed::in_repo;
use testbed::process::{Process, Scratch, free_port, run};

use super::programs;

pub struct GitServer {
    url: String,
    _process: Process,
    folder: Scratch,
}

pub struct Repository {
    pub url: String,
    folder: PathBuf,
}

impl GitServer {
    pub fn start() -> Result<Self> {
        let (folder, address) = (Scratch::new()?, format!("127.0.0.1:{}", free_port()?));
        let mut server = Command::new(programs::git_server()?);
        let process = Process::spawn(server.arg(&address).arg(folder.path()), folder.path().join("log"))?;
        Ok(Self { url: format!("http://{address}"), _process: process, folder })
    }

    pub fn create(&self, name: &str) -> Result<Repository> {
        let name = format!("{name}.git");
        let repository = Repository { url: format!("{}/{name}", self.url), folder: self.folder.path().join(name) };
        fs::create_dir_all(&repository.folder)?;
        repository.git(&["init", "--initial-branch=main"])?;
        Ok(repository)
    }

    /// With this checkout's `deploy` folder.
    pub fn copy_of_glhook(&self) -> Result<Repository> {
        let repository = self.create("glhook")?;
        run(Command::new("cp").arg("-R").arg(in_repo("deploy")).arg(&repository.folder), "")?;
        repository.commit()?;
        Ok(repository)
    }
}

impl Repository {
    pub fn write(&self, path: &str, contents: impl ToString) -> Result<()> {
        let path = self.folder.join(path);
        path.parent().map(fs::create_dir_all).transpose()?;
        Ok(fs::write(path, contents.to_string())?)
    }

    pub fn remove(&self, path: &str) -> Result<()> {
        self.git(&["rm", "-r", path]).map(drop)
    }

    /// Gives the revision.
    pub fn commit(&self) -> Result<String> {
        self.git(&["add", "--all"])?;
        self.git(&["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "--message=Change"])?;
        Ok(self.git(&["rev-parse", "HEAD"])?.trim().into())
    }

    fn git(&self, args: &[&str]) -> Result<String> {
        run(Command::new("git").args(args).current_dir(&self.folder).env("GIT_CONFIG_GLOBAL", "/dev/null"), "")
    }
}
