//! A guest's only file system.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::Run;

/// busybox's shell prefers its own, lesser `ip` to the real one, so the tests get dash.
const TOOLS: &[&str] =
    &["babeld", "batctl", "bird", "dash", "ethtool", "ip", "iw", "modprobe", "nft", "tc", "wg"];

pub struct Initramfs {
    root: tempfile::TempDir,
}

impl Initramfs {
    pub fn empty() -> Result<Self> {
        Ok(Self { root: tempfile::tempdir()? })
    }

    /// One with busybox, this machine's network tools, and a kernel's modules.
    pub fn new(modules: &Path) -> Result<Self> {
        let image = Self::empty()?;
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
        self.add_libraries(program)
    }

    /// Adds the files of a package that is installed here, but for its manuals and translations.
    pub fn add_package(&self, name: &str) -> Result<()> {
        let listing = Command::new("dpkg-query").args(["--listfiles", name]).read()?;
        let is_prose = |line: &str| {
            ["doc", "locale", "man"].iter().any(|it| line.starts_with(&format!("/usr/share/{it}/")))
        };
        for line in listing.lines().filter(|line| !is_prose(line)) {
            let (from, Some(inside)) = (Path::new(line), line.strip_prefix('/')) else { continue };
            // A link to a folder, such as /lib, is a folder of the guest's own.
            if from.is_dir() {
                fs::create_dir_all(self.path(inside))?;
            } else if let Ok(target) = from.read_link() {
                symlink(target, self.path(inside))?;
            } else if let Ok(file) = from.metadata() {
                self.copy(from, inside)?;
                if file.permissions().mode() & 0o100 != 0 {
                    self.add_libraries(from)?;
                }
            }
        }
        Ok(())
    }

    fn add_libraries(&self, program: &Path) -> Result<()> {
        // ldd fails on a script or a static program, which needs nothing.
        let needed = String::from_utf8(Command::new("ldd").arg(program).output()?.stdout)?;
        for library in needed.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
            if !self.path(library).exists() {
                self.copy(&Path::new("/").join(library), library)?;
            }
        }
        Ok(())
    }

    pub fn write(&self, to: &str, text: &str) -> Result<()> {
        fs::write(self.path(to), text).with_context(|| format!("cannot write the guest's /{to}"))
    }

    /// Writes the archive, which must have an `init` for the kernel to start.
    pub fn pack(self, archive: &Path) -> Result<()> {
        for path in [self.path("init"), self.path("")] {
            fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
        }
        Command::new("sh")
            .args(["-c", "find . | cpio --quiet --create --format=newc --owner=0:0"])
            .current_dir(&self.root)
            .stdout(fs::File::create(archive)?)
            .run()
    }

    pub fn copy(&self, from: &Path, to: &str) -> Result<()> {
        let to = self.path(to);
        fs::create_dir_all(to.parent().context("a file has a folder")?)?;
        fs::copy(from, to).map(drop).with_context(|| format!("cannot copy {}", from.display()))
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.root.path().join(inside)
    }
}
