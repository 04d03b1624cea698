//! Refuses to build with eBPF objects that are older than their sources.

use std::path::Path;

#[path = "../cache-ebpf/source_hash.rs"]
mod source_hash;

fn main() -> std::io::Result<()> {
    let workspace = Path::new("..");
    let record = workspace.join(source_hash::OBJECTS).join(source_hash::RECORD);
    println!("cargo::rerun-if-changed={}", record.display());
    for source in source_hash::SOURCES {
        println!("cargo::rerun-if-changed={}", workspace.join(source).display());
    }
    if std::fs::read_to_string(record).unwrap_or_default().trim() != source_hash::of(workspace)? {
        println!(
            "cargo::error=the eBPF objects in {} are stale: run `cargo xtask build-ebpf`",
            source_hash::OBJECTS
        );
    }
    Ok(())
}
