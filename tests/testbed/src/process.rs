//! Child processes and temporary folders that cannot outlive this process.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// A shell that cleans up when its stdin closes, which the kernel sees to
/// however this process ends. Destructors miss statics, Ctrl-C and SIGKILL.
fn cleanup_shell(script: &str, argument: impl AsRef<OsStr>) -> Result<Child> {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("read -r _; {script}"), "sh"]).arg(argument).process_group(0);
    Ok(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)
}

pub struct Process {
    child: Child,
    cleanup_shell: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command` with both of its outputs going to `log`.
    pub fn spawn(command: &mut Command, log: PathBuf) -> Result<Self> {
        let output = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        let child = command.spawn().with_context(|| format!("starting {:?}", command.get_program()))?;
        let cleanup_shell = cleanup_shell(r#"kill -9 "$1""#, child.id().to_string())?;
        Ok(Self { child, cleanup_shell, log })
    }

    /// Blocks until the process ends. The error for an unsuccessful exit holds its output.
    pub fn wait_for_success(mut self) -> Result<()> {
        let status = self.child.wait()?;
        ensure!(status.success(), "it ended with {status}:\n{}", self.log().trim_end());
        Ok(())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Sends a signal by name, such as `TERM`.
    pub fn signal(&self, name: &str) -> Result<()> {
        run(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]), "").map(drop)
    }

    pub async fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        crate::wait_for(Duration::from_secs(30), async || self.child.try_wait()?.context("it is running")).await
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// The processor time that it has used. Linux only, where a tick is 10 ms.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let user_and_system = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        Ok(Duration::from_millis(10) * user_and_system.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }

    /// Counts its open files, which include sockets. Linux only.
    pub fn open_files(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count())
    }

    /// The peak resident set, in MiB. Linux only.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
        Ok(kibibytes.context("no VmHWM")?.parse::<f64>()? / 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The clean-up shell goes first, while the ID that it holds is still the child's.
        for process in [&mut self.cleanup_shell, &mut self.child] {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

/// A temporary folder.
pub struct Scratch {
    path: PathBuf,
    cleanup_shell: Child,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        Self::new_in(&std::env::temp_dir(), "glhook-")
    }

    pub fn new_in(parent: &Path, prefix: &str) -> Result<Self> {
        let path = tempfile::Builder::new().prefix(prefix).tempdir_in(parent)?.keep();
        // A process that is being killed may add a file during the first try.
        let cleanup_shell = cleanup_shell(r#"rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#, &path)?;
        Ok(Self { path, cleanup_shell })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.path.join(name);
        std::fs::write(&path, contents)?;
        Ok(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes its stdin.
        let _ = self.cleanup_shell.wait();
    }
}

/// What a finished command left.
#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn output(command: &mut Command, stdin: impl AsRef<[u8]>) -> Result<Output> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("starting {:?}", command.get_program()))?;
    let (mut pipe, stdin) = (child.stdin.take().context("no stdin")?, stdin.as_ref());
    let output = std::thread::scope(|scope| {
        scope.spawn(move || pipe.write_all(stdin));
        child.wait_with_output()
    })?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ok(Output { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) })
}

/// The stdout of a command that must succeed.
pub fn run(command: &mut Command, stdin: impl AsRef<[u8]>) -> Result<String> {
    let output = output(command, stdin)?;
    ensure!(output.code == Some(0), "{command:?} failed:\n{}{}", output.stdout, output.stderr);
    Ok(output.stdout)
}

/// The first executable file of this name in the folders of `PATH`.
pub fn find_on_path(name: &str) -> Option<PathBuf> {
    let is_executable = |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0);
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(name)).find(is_executable)
}

/// A free loopback port below the range that the kernel hands out, so that no
/// outgoing connection takes it before the program that it is meant for.
pub fn free_port() -> Result<u16> {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    const PORTS: u16 = 20_000;
    let start = (std::process::id() % 200) as u16 * 100;
    (0..PORTS)
        .map(|_| 10_000 + (start + NEXT.fetch_add(1, Ordering::Relaxed) % PORTS) % PORTS)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .context("no free port")
}
