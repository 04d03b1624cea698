//! Builds a small kernel for another CPU from Debian's source package, and keeps only its image.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::Run;

pub const PACKAGES: &[&str] = &["bc", "bison", "flex", "gcc", "linux-source-6.12", "make"];
const TARBALL: &str = "/usr/src/linux-source-6.12.tar.xz";
/// Half of the tree's bytes, and no part of any build here.
const NOT_UNPACKED: &[&str] =
    &["*.rst", "*.yaml", "*/drivers/gpu/drm/amd/include", "*/tools/perf", "*/tools/testing"];

pub struct Recipe {
    /// The kernel's name for the architecture.
    pub arch: &'static str,
    /// What the names of the compiler's programs start with.
    pub triple: &'static str,
    /// Options besides those of `config/common`.
    pub options: &'static str,
    /// What QEMU boots, as a path in the build folder.
    pub image: &'static str,
}

impl Recipe {
    /// Makes `dir/kernel`, unless it is there and has today's options.
    pub fn build(&self, dir: &Path) -> Result<()> {
        let lines = [include_str!("config/common"), self.options].into_iter().flat_map(str::lines);
        let options: Vec<_> = lines.filter(|line| line.starts_with("CONFIG_")).collect();
        let (stamp, wanted) = (dir.join("options"), options.join("\n") + "\n");
        if fs::read_to_string(&stamp).is_ok_and(|kept| kept == wanted) {
            return Ok(());
        }
        eprintln!("Building Linux for {}, which takes some minutes", self.triple);
        // What an interrupted build has left is of no use.
        let tree = dir.join("source");
        if tree.exists() {
            fs::remove_dir_all(&tree)?;
        }
        fs::create_dir_all(&tree)?;
        Command::new("tar")
            .args(["--extract", "--strip-components=1", "--file", TARBALL])
            .args(NOT_UNPACKED.iter().map(|pattern| format!("--exclude={pattern}")))
            .current_dir(&tree)
            .run()?;

        fs::write(tree.join("options"), wanted)?;
        self.make(&tree)?.args(["KCONFIG_ALLCONFIG=options", "allnoconfig"]).run()?;
        let config = fs::read_to_string(tree.join(".config"))?;
        for option in options {
            // Kconfig says nothing when it drops an option whose dependencies are off.
            ensure!(config.lines().any(|line| line == option), "the kernel did not take {option}");
        }
        let target = Path::new(self.image).file_name().context("an image has a name")?;
        self.make(&tree)?.arg(target).run()?;
        fs::rename(tree.join(self.image), dir.join("kernel"))?;
        fs::rename(tree.join("options"), stamp)?;
        Ok(fs::remove_dir_all(tree)?)
    }

    fn make(&self, tree: &Path) -> Result<Command> {
        let mut make = Command::new("make");
        make.arg("--silent").arg(format!("--jobs={}", std::thread::available_parallelism()?));
        make.arg(format!("ARCH={}", self.arch)).arg(format!("CROSS_COMPILE={}-", self.triple));
        make.current_dir(tree);
        Ok(make)
    }
}
