//! A task that runs beside the tests, on the CPU time that they leave unused.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::process::this_program;
use crate::workspace;

pub struct Background {
    child: Child,
    log: PathBuf,
}

impl Background {
    /// Starts `cargo xtask ARGS`, which must not need sudo. It ends when this program does.
    pub fn start(args: &[&str]) -> Result<Self> {
        fs::create_dir_all(workspace().join("target"))?;
        let log = workspace().join("target/background.log");
        let output = File::create(&log)?;
        let child = Command::new("setpriv")
            // With no limit, `timeout` only passes the signal on to all that the task has started.
            .args(["--pdeathsig", "TERM", "timeout", "0"])
            // Any other process that wakes takes the core at once, so no test is made to wait.
            .args(["chrt", "--idle", "0"])
            .arg(this_program())
            .args(args)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .context("cannot start setpriv")?;
        Ok(Self { child, log })
    }

    pub fn wait(mut self) -> Result<()> {
        eprintln!("Waiting for the build that writes to {}", self.log.display());
        let status = self.child.wait()?;
        ensure!(status.success(), "{}\nthat build failed: {status}", fs::read_to_string(self.log)?);
        Ok(())
    }
}
