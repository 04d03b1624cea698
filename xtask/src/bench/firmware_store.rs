//! A disk full of large files on a router with little memory.

use std::time::Instant;

use anyhow::{Result, ensure};
use cache_lab::{Daemon, HostedFile, Mesh, StaticFile, Topology};

use super::figures::Target::AtLeast;
use super::figures::{Samples, heading, row};
use super::{Options, memory};

const MEMORY_MB: u8 = 16;
const FILE: u64 = 128 << 20;

pub fn run(options: &Options) -> Result<()> {
    let gigabytes = options.store_gigabytes;
    let bytes = u64::from(gigabytes) << 30;
    // Room for what the store adds to each piece.
    let store_size = bytes + bytes / 16;
    let lab = Topology::chain(1).build();
    let disk = nix::sys::statvfs::statvfs(lab.node(1).dir())?;
    let free = disk.blocks_available() * disk.fragment_size();
    ensure!(
        free > store_size + (1 << 30),
        "the temporary folder has only {} GB free: set TMPDIR, or lower --store-gigabytes",
        free >> 30
    );
    let args = format!("--memory {MEMORY_MB}M --store store --store-size {store_size}");
    let mut mesh = Mesh::start(lab, &args);
    let host = |number| {
        mesh.origin.host(&format!("/{number}"), StaticFile::new(FILE).fresh_for(7 * 86_400))
    };
    let files: Vec<_> = (0..bytes / FILE).map(host).collect();
    files.iter().for_each(|file| drop(mesh.fetch(1, &file.item())));
    let filling = Samples::from_iter([memory::peak_with_maps(mesh.daemon(1))?]);

    mesh.origin.stop();
    mesh.daemon(1).terminate();
    let began = Instant::now();
    mesh.daemon_mut(1).restart();
    let start_up = Samples::from_iter([began.elapsed().as_secs_f64()]);
    let served = files.iter().filter(|file| serves(mesh.daemon(1), file)).count();
    let served = Samples::from_iter([served as f64]);
    let serving = Samples::from_iter([memory::peak_with_maps(mesh.daemon(1))?]);

    let title = format!("{gigabytes} GB in {} files, `--memory {MEMORY_MB}M`", files.len());
    heading(&[&title, "Figure", "Target"]);
    let bound = memory::bound(MEMORY_MB);
    row("Peak MB with maps while filling", &[&filling, &bound.judge(&filling)]);
    row("Seconds from a restart until the proxy port opens", &[&start_up, &""]);
    let verdict = AtLeast(files.len() as f64).judge(&served);
    row("Files then served with the origin gone", &[&served, &verdict]);
    row("Peak MB with maps while starting and serving", &[&serving, &bound.judge(&serving)]);
    Ok(())
}

fn serves(daemon: &Daemon, file: &HostedFile) -> bool {
    let response = daemon.request(&file.url).send().ok().filter(|it| it.status == 200);
    response.is_some_and(|response| file.item().check(&response).detail == "local")
}
