//! The guest's only file system: busybox, this machine's network tools, the modules and the tests.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::Run;

/// busybox's shell prefers its own, lesser `ip` to the real one, so the tests get dash.
const TOOLS: &[&str] = &["batctl", "dash", "ethtool", "ip", "iw", "modprobe", "nft", "tc", "wg"];

pub struct Initramfs {
    root: tempfile::TempDir,
}

impl Initramfs {
    pub fn new(modules: &Path) -> Result<Self> {
        let image = Self { root: tempfile::tempdir()? };
        Command::new("cp").arg("-a").arg(modules.join("lib")).arg(image.root.path()).run()?;
        for dir in ["bin", "dev", "etc", "proc", "sbin", "sys", "tmp", "usr/bin"] {
            fs::create_dir_all(image.path(dir))?;
        }
        fs::copy("/bin/busybox", image.path("bin/busybox")).context("cannot copy busybox")?;
        for tool in TOOLS {
            let found = cache_lab::find_program(tool);
            let name = if *tool == "dash" { "sh" } else { tool };
            image.add_program(&found.with_context(|| format!("{tool} is not installed"))?, name)?;
        }
        Ok(image)
    }

    /// Adds a program as `/sbin/NAME`, with the libraries it loads.
    pub fn add_program(&self, program: &Path, name: &str) -> Result<()> {
        self.copy(program, &format!("sbin/{name}"))?;
        // ldd fails on a static program, which needs nothing.
        let needed = String::from_utf8(Command::new("ldd").arg(program).output()?.stdout)?;
        for library in needed.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
            self.copy(&Path::new("/").join(library), library)?;
        }
        Ok(())
    }

    /// Writes the archive, with `init` as the script that the kernel starts.
    pub fn pack(self, init: &str, archive: &Path) -> Result<()> {
        fs::write(self.path("init"), init)?;
        for path in [self.path("init"), self.path("")] {
            fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
        }
        Command::new("sh")
            .args(["-c", "find . | cpio --quiet --create --format=newc --owner=0:0"])
            .current_dir(&self.root)
            .stdout(fs::File::create(archive)?)
            .run()
    }

    fn copy(&self, from: &Path, to: &str) -> Result<()> {
        let to = self.path(to);
        fs::create_dir_all(to.parent().context("a file has a folder")?)?;
        fs::copy(from, to).map(drop).with_context(|| format!("cannot copy {}", from.display()))
    }

    fn path(&self, inside: &str) -> PathBuf {
        self.root.path().join(inside)
    }
}
