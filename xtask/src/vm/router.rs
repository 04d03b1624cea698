//! A guest with a router's CPU, which runs the OpenWrt package as a relay in the lab.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::initramfs::Initramfs;
use super::source::{self, Recipe};
use crate::dist::{self, Target};
use crate::process::Run;
use crate::{install, test, workspace};

const INIT: &str = "cache-lab-init";

pub struct Router {
    target: Target,
    /// Whether it runs the small build of the daemon.
    small: bool,
    /// Debian's packages of its compiler and its emulator.
    tools: [&'static str; 2],
    kernel: Recipe,
}

pub const MIPS: Router = Router {
    target: Target::Mips,
    small: false,
    tools: ["gcc-mips-linux-gnu", "qemu-system-mips"],
    kernel: Recipe {
        arch: "mips",
        triple: "mips-linux-gnu",
        options: include_str!("config/mips"),
        image: "vmlinux",
    },
};

pub const ARMV7: Router = Router {
    target: Target::Armv7,
    small: false,
    tools: ["gcc-arm-linux-gnueabihf", "qemu-system-arm"],
    kernel: Recipe {
        arch: "arm",
        triple: "arm-linux-gnueabihf",
        options: include_str!("config/armv7"),
        // QEMU loads it where only an image that unpacks itself can run.
        image: "arch/arm/boot/zImage",
    },
};

pub const AARCH64: Router = Router {
    target: Target::Aarch64,
    small: false,
    tools: ["gcc-aarch64-linux-gnu", "qemu-system-arm"],
    kernel: Recipe {
        arch: "arm64",
        triple: "aarch64-linux-gnu",
        options: include_str!("config/aarch64"),
        image: "arch/arm64/boot/Image",
    },
};

impl Router {
    pub fn with_small_build(self, small: bool) -> Self {
        Self { small, ..self }
    }

    /// After this, [`Router::build`] needs no root.
    pub fn install_tools(&self) -> Result<()> {
        let wanted = [install::LAB, source::PACKAGES, dist::TOOLCHAIN, &self.tools, &["cpio"]];
        install::packages(&wanted.concat())
    }

    /// Compiles the daemon, the first process and the kernel. Returns the first process.
    pub fn build(&self) -> Result<PathBuf> {
        self.install_tools()?;
        self.target.build(dist::profile(self.small))?;
        // With the daemon's profile, it shares the daemon's standard library.
        let init = self.target.build_program(INIT, dist::profile(self.small))?;
        self.kernel.build(&self.dir())?;
        Ok(init)
    }

    /// Builds all that the guest boots, into [`Router::dir`].
    pub fn assemble(&self) -> Result<()> {
        let init = self.build()?;
        self.pack(&init, &dist::trial_ipk(self.target, self.small)?)
    }

    /// Runs the tests whose names contain one of `filters`, or all if there is none.
    pub fn test(&self, filters: &[String]) -> Result<()> {
        let init = self.build()?;
        self.pack(&init, &dist::tried_ipk(self.target, self.small)?)?;
        let names = test::ignored("run by `cargo xtask vm --arch")?;
        let chosen =
            |name: &String| filters.is_empty() || filters.iter().any(|it| name.contains(it));
        let mut tests = test::exactly(names.into_iter().filter(chosen).collect())?;
        tests.arg("--show-output").env("CACHE_GUEST", self.dir()).run()
    }

    fn pack(&self, init: &Path, ipk: &Path) -> Result<()> {
        let files = Initramfs::empty()?;
        files.copy(init, "init")?;
        Command::new("sh")
            .args(["-c", r#"tar -xOf "$0" ./data.tar.gz | tar -xz"#])
            .arg(ipk)
            .current_dir(files.path(""))
            .run()?;
        fs::create_dir_all(self.dir())?;
        files.pack(&self.dir().join("initramfs"))
    }

    pub fn dir(&self) -> PathBuf {
        workspace().join("target/vm").join(self.target.arch())
    }
}
