//! Runs other programs, with errors that say which one failed.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};
use cache_lab::Program;
pub use cache_lab::cargo;

pub trait Run {
    /// Runs it on this terminal, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// The same, but returns what it printed.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start {self:?}"))?;
        ensure!(status.success(), "{self:?} failed: {status}");
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot start {self:?}"))?;
        ensure!(output.status.success(), "{self:?} failed: {}", output.status);
        Ok(String::from_utf8(output.stdout)?)
    }
}

/// A program from `/usr/sbin`, which is not on a user's path.
pub fn admin_tool(name: &str) -> Command {
    Command::new(cache_lab::find_program(name).unwrap_or_else(|| name.into()))
}

/// Returns once this task can use the lab, with `$CACHE_USER` or else a release build as its
/// daemon. To get there it builds as the user, and starts the task again as root.
pub fn enter_lab() -> Result<()> {
    enter_lab_with(|| Ok(Program::release().path()))
}

/// The same, with the daemon that `build` makes.
pub fn enter_lab_with(build: impl FnOnce() -> Result<PathBuf>) -> Result<()> {
    let given = std::env::var_os("CACHE_USER");
    if given.is_some() && is_root() {
        return cache_lab::lacking(&[]).map_or(Ok(()), |reason| Err(anyhow!(reason)));
    }
    let daemon = given.map_or_else(build, |path| Ok(path.into()))?;
    let mut again = as_root(this_program());
    let error = again.args(std::env::args_os().skip(1)).env("CACHE_USER", daemon).exec();
    Err(error).context("the lab takes root, and sudo cannot be run")
}

/// Where this program was at its start. Once cargo has built it anew, the kernel would say that
/// it is deleted.
pub fn this_program() -> &'static Path {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    PATH.get_or_init(|| std::env::current_exe().expect("/proc is mounted"))
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// `program` as root: through sudo, with the environment kept, unless this is root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg("--preserve-env").arg(program);
    sudo
}
