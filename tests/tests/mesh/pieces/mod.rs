//! Large files, which travel and are kept in pieces. Router 1 is the gateway.

mod bets;
mod channel;
mod clients;
mod corruption;
mod disk;
mod eviction;
mod kernel;
mod merging;
mod origins;
mod ranges;
mod recipes;
mod resuming;
mod schemes;
mod sharing;
mod signatures;

use cache_lab::{Daemon, Download, HostedFile, Mesh, StaticFile, Topology};

const PIECE: u64 = 32 << 10;
/// Eight pieces, and the longest body that stays whole.
const SEGMENT: u64 = 8 * PIECE;
const MB: u64 = 1_000_000;

/// A mesh with an uplink, in which no megabytes hide in socket buffers.
fn start(topology: Topology, args: &str) -> Mesh {
    let lab = topology.build();
    lab.nodes().iter().for_each(|node| node.limit_socket_buffers());
    let mesh = Mesh::start_with_uplink(lab, args);
    mesh.uplink().web().limit_socket_buffers();
    mesh
}

/// 1 - 2 - 3 - 4, with both 5 and 6 on 4.
fn fork() -> Topology {
    Topology::graph(6, &[(1, 2), (2, 3), (3, 4), (4, 5), (4, 6)])
}

/// A file on a well-behaved server.
fn host(mesh: &Mesh, len: u64) -> HostedFile {
    mesh.origin.host(&format!("/{len}"), StaticFile::new(len))
}

/// Begins a download, and pauses after `bytes`.
#[track_caller]
fn begin(daemon: &Daemon, file: &HostedFile, bytes: u64) -> Download {
    let mut download = daemon.request(&file.url).open().unwrap();
    assert_eq!(download.advance(bytes).unwrap() as u64, bytes, "{:?}", download.response);
    download
}

#[track_caller]
fn wait_for_all_pieces(daemon: &Daemon, file: &HostedFile) {
    daemon.wait_for_status("every piece", |status| status.pieces() >= file.size().div_ceil(PIECE));
}

/// Allows for headers, and a little that is sent twice.
#[track_caller]
fn assert_one_copy(what: &str, bytes: u64, len: u64) {
    assert!(bytes <= len + len / 4, "{what} took {bytes} bytes to move {len}");
}
