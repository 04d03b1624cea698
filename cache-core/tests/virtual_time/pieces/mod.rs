//! Large files. Every client checks each byte that it reads, and every store each that it keeps.

mod channel;
mod consistency;
mod crossings;
mod faults;
mod reading;
mod recipes;
mod room;
mod wire;

use std::time::Duration;

use cache_core::catalog::PIECE_COST;
use cache_core::pieces::{PIECE_LEN, SEGMENT_LEN, SEGMENT_PIECES};
use cache_core::{Capacity, Config, SchemeName};

use crate::mesh::Mesh;
pub use wire::golden_records;

const PIECE: u64 = PIECE_LEN as u64;
const SEGMENT: u64 = SEGMENT_LEN;

/// A store with room for so many segments, and for a few manifests.
fn room_for(segments: u64) -> Capacity {
    Capacity::bytes(segments * u64::from(SEGMENT_PIECES) * PIECE_COST + 8_000)
}

/// Routers under `auto` that each have room for `segments`, on links of 40 Mbit/s.
fn mesh(links: &[(usize, usize)], segments: u64) -> Mesh {
    mesh_with(links, segments, |_, _| {})
}

fn mesh_with(links: &[(usize, usize)], segments: u64, adjust: impl Fn(usize, &mut Config)) -> Mesh {
    let mut mesh = Mesh::with(SchemeName::Auto, links, "", |node, config| {
        config.capacity = room_for(segments);
        adjust(node, config);
    });
    mesh.byte_time = Duration::from_nanos(200);
    mesh
}

/// What has crossed the uplink and the mesh's links since the last call, in copies of `len` bytes.
fn take_copies(mesh: &mut Mesh, len: u64) -> (f64, f64) {
    let copies = |bytes: &mut u64| std::mem::take(bytes) as f64 / len as f64;
    (copies(&mut mesh.origin.bytes), copies(&mut mesh.link_bytes))
}
