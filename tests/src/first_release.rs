//! The first release's daemon, built from this repository's history, for meshes of old and new.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::{Program, cargo};

const COMMIT: &str = "934e16d86b4461fe17159839f4aa43798fcf9493";

impl Program {
    /// A debug build, made once and kept under `target/`. Without git or the commit, says why not.
    pub fn first_release() -> Result<&'static Self, &'static str> {
        static PROGRAM: OnceLock<Result<Program, String>> = OnceLock::new();
        PROGRAM.get_or_init(|| find_or_build().map(Self::at)).as_ref().map_err(String::as_str)
    }
}

fn find_or_build() -> Result<PathBuf, String> {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("it has a workspace");
    let target = workspace.join("target");
    let dir = target.join("first-release");
    let binary = dir.join("debug/cache-user");
    if !binary.exists() {
        let source = dir.join("source");
        unpack(workspace, &source)?;
        eprintln!("Building the first release's daemon");
        // Sharing the build directory reuses the dependencies, while the binary goes elsewhere.
        let status = cargo()
            .args(["build", "--quiet", "--package", "cache-user", "--bin", "cache-user"])
            .env("CARGO_TARGET_DIR", &dir)
            .env("CARGO_BUILD_BUILD_DIR", &target)
            .env("CARGO_INCREMENTAL", "0")
            .current_dir(&source)
            .status();
        assert!(status.expect("cannot run cargo").success(), "the first release does not build");
    }
    Ok(binary)
}

fn unpack(workspace: &Path, source: &Path) -> Result<(), String> {
    fs::create_dir_all(source).expect("cannot write to target/");
    let archive = source.with_extension("tar");
    let mut git = Command::new("git");
    git.arg("archive").arg("--output").arg(&archive).arg(COMMIT).current_dir(workspace);
    let output = git.output().map_err(|error| format!("git cannot be run ({error})"))?;
    if !output.status.success() {
        let reason = String::from_utf8_lossy(&output.stderr);
        return Err(format!("git cannot read commit {COMMIT:.7} ({})", reason.trim()));
    }
    let tar = Command::new("tar").arg("-xf").arg(&archive).current_dir(source).status();
    assert!(tar.expect("cannot run tar").success(), "cannot unpack {}", archive.display());

    // Cargo would take the old crates and today's for each other, unless they differ in version or
    // profile. cache-common's own manifest cannot change: the eBPF objects record its hash.
    let manifest = source.join("Cargo.toml");
    let text = fs::read_to_string(&manifest).expect("the first release has a manifest");
    let distinct = text.replace(r#"version = "0.1.0""#, r#"version = "0.1.0-first""#)
        + "\n[profile.dev.package.cache-common]\ncodegen-units = 3\n";
    fs::write(manifest, distinct).expect("cannot write to target/");
    Ok(())
}
