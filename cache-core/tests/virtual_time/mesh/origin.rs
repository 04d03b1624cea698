//! The large files on the web, which only a gateway reaches.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use cache_core::pieces::{File, FileId, Generation, PIECE_LEN, Piece, PieceId};
use cache_core::{FetchId, Key, Refusal};

use super::{Event, HOP, Mesh, key};

#[derive(Default)]
pub struct Origin {
    /// Every version of every file, the latest last, and its true length.
    versions: Vec<(File, u64)>,
    /// Of those that were given any.
    bodies: HashMap<FileId, Bytes>,
    pub down: bool,
    /// How long each piece takes, beyond the time of a link.
    pub delay: Duration,
    /// What has crossed the uplink.
    pub bytes: u64,
    /// Requests for pieces that lie past the end of their file.
    pub overruns: usize,
}

impl Origin {
    /// Puts up a new version of `name`.
    pub fn publish(&mut self, name: &str, len: u64) {
        self.add(name, len, Some(len));
    }

    pub fn publish_bytes(&mut self, name: &str, body: Vec<u8>) {
        self.publish(name, body.len() as u64);
        self.bodies.insert(self.latest(&key(name)).unwrap().id(), body.into());
    }

    /// With no `Content-Length`.
    pub fn publish_without_length(&mut self, name: &str, len: u64) {
        self.add(name, len, None);
    }

    fn add(&mut self, name: &str, len: u64, announced: Option<u64>) {
        let etag = format!("\"{}\"", self.versions.len());
        let generation = Generation::of_validator(etag.as_bytes()).unwrap();
        self.versions.push((File::new(key(name), announced, generation), len));
    }

    pub fn latest(&self, key: &Key) -> Option<&File> {
        self.versions.iter().map(|(file, _)| file).rfind(|file| file.key() == key)
    }

    pub(super) fn manifest(&self, key: &Key) -> Option<Vec<u8>> {
        self.latest(key).map(File::manifest)
    }

    pub(super) fn version(&self, id: PieceId) -> &(File, u64) {
        self.versions.iter().find(|(file, _)| file.id() == id.file).unwrap()
    }

    /// A piece's bytes, which are like no other's unless they were given. `None` past the end of the file.
    pub(super) fn data(&self, id: PieceId) -> Option<Bytes> {
        let start = u64::from(id.index) * PIECE_LEN as u64;
        let len = self.version(id).1.checked_sub(start)?.min(PIECE_LEN as u64) as usize;
        if let Some(body) = self.bodies.get(&id.file) {
            return Some(body.slice(start as usize..start as usize + len));
        }
        let mut data = [&id.file.0.0[..12], &id.index.to_be_bytes()].concat().repeat(len / 16 + 1);
        data.truncate(len);
        Some(data.into())
    }
}

impl Mesh {
    pub(super) fn reaches_origin(&self, at: usize) -> bool {
        self.nodes[at].config().serves.gateway && !self.origin.down
    }

    pub(super) fn await_origin(&mut self, at: usize, fetch: FetchId) {
        let delay = HOP + self.origin.delay + self.byte_time * PIECE_LEN as u32;
        self.after(delay, Event::SupplyPiece { at, fetch });
    }

    pub(super) fn supply_piece(&mut self, at: usize, fetch: FetchId) {
        let Some(run) = self.with_node(at, |cx| cx.remaining(fetch)) else { return };
        let id = run.file.piece(run.indexes().next().unwrap());
        let refusal = if !self.reaches_origin(at) {
            Refusal::OriginFailed
        } else if self.origin.latest(run.file.key()).map(File::id) != Some(id.file) {
            Refusal::NotShareable
        } else if let Some(data) = self.origin.data(id) {
            self.origin.bytes += data.len() as u64;
            let piece = Piece::new(&id, data, self.signer.as_ref());
            self.with_node(at, |cx| cx.supply_piece(&run.file, id.index, piece));
            return self.await_origin(at, fetch);
        } else {
            self.origin.overruns += 1;
            Refusal::OriginFailed
        };
        self.with_node(at, |cx| cx.refuse(fetch, refusal));
    }
}
