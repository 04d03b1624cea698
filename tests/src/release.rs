//! The past releases, unpacked and built from this repository's history.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::{fmt, fs};

use crate::{Program, cargo};

/// Oldest first. A new release is one more line.
const COMMITS: &[&str] =
    &["934e16d86b4461fe17159839f4aa43798fcf9493", "927a2edde5c093614bdf0ae82cba98bf06a63bf4"];

/// Tests run in threads, and only one may write a release's folder.
static WRITING: Mutex<()> = Mutex::new(());

/// It displays as its commit's short name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release(usize);

impl Release {
    /// It knows only whole items.
    pub const FIRST: Self = Self(0);
    /// It brought pieces, passes and pins.
    pub const SECOND: Self = Self(1);

    pub fn all() -> impl Iterator<Item = Self> {
        Self::FIRST.and_later()
    }

    pub fn and_later(self) -> impl Iterator<Item = Self> {
        (self.0..COMMITS.len()).map(Self)
    }

    /// Where all that is made from it is kept.
    pub fn dir(self) -> PathBuf {
        workspace().join(format!("target/releases/{self}"))
    }

    /// Its files. Without git or the commit, says why they cannot be had.
    pub fn source(self) -> Result<PathBuf, String> {
        let (_writing, source) = (WRITING.lock(), self.dir().join("source"));
        if !source.exists() {
            let partial = source.with_extension("partial");
            self.unpack(&partial)?;
            fs::rename(partial, &source).expect("cannot write to target/");
        }
        Ok(source)
    }

    /// Cargo in its source. It shares the workspace's build directory, so that dependencies compile
    /// once, and puts its results in [`Self::dir`].
    pub fn cargo(self) -> Result<Command, String> {
        let mut cargo = cargo();
        cargo
            .env("CARGO_TARGET_DIR", self.dir())
            .env("CARGO_BUILD_BUILD_DIR", workspace().join("target"))
            .env("CARGO_INCREMENTAL", "0")
            .current_dir(self.source()?);
        Ok(cargo)
    }

    /// A debug build, which is made once.
    pub fn daemon(self) -> Result<Program, String> {
        let (mut cargo, binary) = (self.cargo()?, self.dir().join("debug/cache-user"));
        let _writing = WRITING.lock();
        if !binary.exists() {
            eprintln!("Building the daemon of release {self}");
            cargo.args(["build", "--quiet", "--package", "cache-user", "--bin", "cache-user"]);
            assert!(cargo.status().expect("cannot run cargo").success(), "{self} does not build");
        }
        Ok(Program::at(binary))
    }

    fn unpack(self, into: &Path) -> Result<(), String> {
        fs::create_dir_all(into).expect("cannot write to target/");
        let archive = into.with_extension("tar");
        let mut git = Command::new("git");
        git.args(["archive", "--output"]).arg(&archive).arg(COMMITS[self.0]);
        let output = git.current_dir(workspace()).output();
        let output = output.map_err(|error| format!("git cannot be run ({error})"))?;
        if !output.status.success() {
            let reason = String::from_utf8_lossy(&output.stderr);
            return Err(format!(
                "git cannot read commit {self} ({}), which a shallow clone gets with `git fetch --unshallow`",
                reason.trim()
            ));
        }
        let tar = Command::new("tar").arg("-xf").arg(&archive).current_dir(into).status();
        assert!(tar.expect("cannot run tar").success(), "cannot unpack {}", archive.display());

        // Cargo would take the crates of two releases for each other, unless they differ in version
        // or profile. cache-common's own manifest cannot change: the eBPF objects record its hash.
        let manifest = into.join("Cargo.toml");
        let text = fs::read_to_string(&manifest).expect("a release has a manifest");
        let (before, after) = text.split_once("\nversion = \"").expect("a release has a version");
        let (version, after) = after.split_once('"').expect("the version ends");
        let distinct = format!(
            "{before}\nversion = \"{version}-release.{}\"{after}\n\
             [profile.dev.package.cache-common]\ncodegen-units = {}\n",
            self.0 + 1,
            self.0 + 100,
        );
        fs::write(manifest, distinct).expect("cannot write to target/");
        Ok(())
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:.7}", COMMITS[self.0])
    }
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("it has a workspace")
}
