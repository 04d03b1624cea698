//! Which `cache-user` the lab runs.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

/// A daemon binary, behind an emulator or another wrapper if need be.
#[derive(Clone, Debug)]
pub struct Program(Vec<OsString>);

impl Program {
    pub fn at(path: impl Into<OsString>) -> Self {
        Self(vec![path.into()])
    }

    /// `$CACHE_USER` if that is set; otherwise this workspace's debug build, brought up to date.
    pub fn under_test() -> &'static Self {
        static PROGRAM: OnceLock<Program> = OnceLock::new();
        PROGRAM.get_or_init(|| std::env::var_os("CACHE_USER").map_or_else(Self::debug, Self::at))
    }

    pub fn debug() -> Self {
        Self::at(build("dev"))
    }

    pub fn release() -> Self {
        Self::at(build("release"))
    }

    /// The same binary as the argument of `wrapper`, such as `qemu-mips-static -cpu 24Kc`.
    pub fn behind(&self, wrapper: &str) -> Self {
        Self(wrapper.split_whitespace().map(OsString::from).chain(self.0.clone()).collect())
    }

    /// The binary itself.
    pub fn path(&self) -> PathBuf {
        self.0[self.0.len() - 1].clone().into()
    }

    /// A command with `args`, which are split at white space.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(&self.0[0]);
        command.args(&self.0[1..]).args(args.split_whitespace());
        command
    }
}

fn build(profile: &str) -> PathBuf {
    eprintln!("Building the {profile} daemon, which takes a few minutes the first time");
    let output = cargo()
        .args(["build", "--quiet", "--message-format=json-render-diagnostics"])
        .args(["--package", "cache-user", "--bin", "cache-user", "--profile", profile])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stderr(Stdio::inherit())
        .output()
        .expect("cannot run cargo; set CACHE_USER to a built daemon");
    assert!(output.status.success(), "cache-user does not build");
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .find_map(|message| message.ok()?["executable"].as_str().map(PathBuf::from))
        .expect("cargo built no executable")
}

/// The cargo that started this program.
pub fn cargo() -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Build scripts watch these, and would run again whenever the outer cargo and this take turns.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

pub fn find_program(name: &str) -> Option<PathBuf> {
    std::env::split_paths(&search_path()).map(|dir| dir.join(name)).find(|path| path.is_file())
}

/// `$PATH`, and the folders that Debian leaves out of a user's.
pub(crate) fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    path
}
