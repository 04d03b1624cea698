//! The hash that ties the checked-in objects to their sources. `xtask` writes it, and the build
//! script of `cache-user` checks it. Both include this file.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// All that goes into the objects, from the workspace's root.
pub const SOURCES: [&str; 6] = [
    "cache-common/Cargo.toml",
    "cache-common/src",
    "cache-ebpf/.cargo",
    "cache-ebpf/Cargo.lock",
    "cache-ebpf/Cargo.toml",
    "cache-ebpf/src",
];

/// Where the objects are checked in.
pub const OBJECTS: &str = "cache-ebpf/objects";

/// The file beside them that holds the hash.
pub const RECORD: &str = "sources.blake3";

pub fn of(workspace: &Path) -> io::Result<String> {
    let mut hasher = blake3::Hasher::new();
    for source in SOURCES {
        add(&mut hasher, workspace, source.into())?;
    }
    Ok(hasher.finalize().to_string())
}

fn add(hasher: &mut blake3::Hasher, workspace: &Path, source: PathBuf) -> io::Result<()> {
    let path = workspace.join(&source);
    if path.is_dir() {
        let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        return names.iter().try_for_each(|name| add(hasher, workspace, source.join(name)));
    }
    // An editor's leftovers, or a checkout's line ends, make no difference.
    if source.extension().is_some_and(|end| end == "rs" || end == "toml" || end == "lock") {
        let text = fs::read_to_string(path)?.replace('\r', "");
        hasher.update(format!("{}\0{text}\0", source.display()).as_bytes());
    }
    Ok(())
}
