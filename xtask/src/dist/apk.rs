//! apk's package format 2, which apk 3 installs too. Debian 12 has no program that writes either.
//!
//! A package is one tar archive in two gzip streams: the description and scripts, then the files.

use std::io::{Seek, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::Run;

/// The two empty blocks that end a tar archive.
const END: [u8; 1024] = [0; 1024];

/// The stream of all that is in `root`.
pub fn files(root: &Path) -> Result<Vec<u8>> {
    gzip(&[entries(root, true)?, END.to_vec()].concat())
}

/// The stream that comes before it, of the `.PKGINFO` and the scripts in `root`.
pub fn control(root: &Path) -> Result<Vec<u8>> {
    gzip(&entries(root, false)?)
}

/// A file's hash in hex, by a program such as `sha256sum`.
pub fn hash(program: &str, file: &Path) -> Result<String> {
    let line = Command::new(program).stdin(std::fs::File::open(file)?).read()?;
    Ok(line.split(' ').next().context("no hash was printed")?.to_owned())
}

/// The paths under `root`, each folder before its contents.
pub fn paths(root: &Path) -> Result<Vec<String>> {
    let found =
        Command::new("find").arg(root).args(["-mindepth", "1", "-printf", "%P\\n"]).read()?;
    let mut paths: Vec<_> = found.lines().map(str::to_owned).collect();
    // apk wants the files of a folder right after it, before any folder in it.
    paths.sort_by_cached_key(|path| match (root.join(path).is_dir(), Path::new(path)) {
        (true, path) => (path.to_owned(), None),
        (false, path) => (path.with_file_name(""), Some(path.to_owned())),
    });
    Ok(paths)
}

/// tar runs once for each entry, because each file has its own hash in its header.
fn entries(root: &Path, with_hashes: bool) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    for path in paths(root)? {
        let mut tar = Command::new("tar");
        tar.args(["--create", "--no-recursion", "--blocking-factor=1"]);
        tar.args(["--owner=root:0", "--group=root:0", "--directory"]).arg(root);
        if with_hashes && root.join(&path).is_file() {
            let hash = hash("sha1sum", &root.join(&path))?;
            tar.args(["--format=pax", &format!("--pax-option=APK-TOOLS.checksum.SHA1:={hash}")]);
        } else {
            tar.arg("--format=ustar");
        }
        let output = tar.arg(&path).output()?;
        ensure!(output.status.success(), "tar: {}", String::from_utf8_lossy(&output.stderr));
        all.extend(output.stdout.strip_suffix(&END).context("tar's archive has no end")?);
    }
    Ok(all)
}

fn gzip(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut input = tempfile::tempfile()?;
    input.write_all(bytes)?;
    input.rewind()?;
    let output = Command::new("gzip").arg("--no-name").stdin(input).output()?;
    ensure!(output.status.success(), "gzip: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}
