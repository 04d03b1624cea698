//! The host's part in keeping and sending pieces.

use std::collections::{BTreeSet, HashMap, HashSet};

use cache_common::maps::IndexEntry;
use cache_core::pieces::{EXTENT_SEGMENTS, File, Piece, PieceId};
use cache_core::transfer::{PieceDownload, TransferRecord, UploadStep};
use cache_core::{ItemId, PieceAction};

use super::connections::{Download, Sender, Upload};
use super::{Mesh, key};

/// What a host has, if it goes by the node's actions alone.
#[derive(Default)]
pub struct PieceStore {
    pub pieces: HashMap<PieceId, Piece>,
    /// Those of them that turn out to be gone when they are read.
    pub unreadable: HashSet<PieceId>,
    /// The kernel's entries for extents.
    pub index: HashMap<ItemId, IndexEntry>,
}

impl Mesh {
    /// The latest version of `name`.
    pub fn file(&self, name: &str) -> File {
        self.origin.latest(&key(name)).unwrap().clone()
    }

    /// The segments of the latest `name` that `node` has any piece of.
    pub fn segments(&self, node: usize, name: &str) -> BTreeSet<u32> {
        let file = self.file(name).id();
        self.stores[node].pieces.keys().filter(|id| id.file == file).map(PieceId::segment).collect()
    }

    pub(super) fn carry_out_piece_action(&mut self, at: usize, action: PieceAction) {
        let store = &mut self.stores[at];
        match action {
            PieceAction::Origin { fetch, .. } => self.await_origin(at, fetch),
            PieceAction::Pull { fetch, from, pull, .. } => {
                self.connect(
                    at,
                    fetch,
                    from,
                    Download::Pieces(Box::new(PieceDownload::new(fetch, pull))),
                );
            }
            PieceAction::Store { file, index, piece, .. } => {
                let id = file.piece(index);
                assert!(self.origin.data(id).as_ref() == Some(&piece.data), "{at} keeps bad bytes");
                assert!(store.pieces.insert(id, piece).is_none(), "{at} stores {id:?} twice");
                store.unreadable.remove(&id);
            }
            PieceAction::Evict { file, extent, segments } => store.pieces.retain(|id, _| {
                let position = (id.segment() % EXTENT_SEGMENTS) as usize;
                (id.file, id.extent()) != (file, extent) || !segments.contains(position)
            }),
            PieceAction::Index(id) => {
                match self.peek(at, |cx| cx.index_entry(&id)) {
                    Some(held) => self.stores[at].index.insert(id, held),
                    None => self.stores[at].index.remove(&id),
                };
            }
            PieceAction::Wake(reader) => {
                self.wake_uploads(
                    at,
                    |it| matches!(it, Upload::Pieces(it) if it.reader() == reader),
                );
                self.wake_clients(at, |client| client.reads_with(reader));
            }
            PieceAction::LoadSeed(id) => {
                let piece = store.pieces.contains_key(&id).then(|| self.load(at, id)).flatten();
                self.with_node(at, |cx| cx.supply_seed(&id, piece.as_ref()));
            }
            other => panic!("{other:?} is new"),
        }
    }

    /// Reads a piece that the node says is stored, and tells the node if it is gone.
    pub(super) fn load(&mut self, at: usize, id: PieceId) -> Option<Piece> {
        if self.stores[at].unreadable.contains(&id) {
            self.with_node(at, |cx| cx.lose_piece(&id));
            return None;
        }
        Some(self.stores[at].pieces.get(&id).expect("the piece was never stored").clone())
    }

    pub(super) fn poll_piece_upload(&mut self, sender: &mut Sender) -> Vec<TransferRecord> {
        let at = sender.route[0];
        while let Some(Upload::Pieces(upload)) = &mut sender.upload {
            match self.with_node(at, |cx| upload.poll(cx)) {
                UploadStep::Send(records) => return records,
                UploadStep::Load(id) => {
                    if let Some(piece) = self.load(at, id) {
                        return self.with_node(at, |cx| upload.loaded(cx, id, piece));
                    }
                }
                UploadStep::Wait => break,
                UploadStep::Finished => self.end_upload(sender),
                other => panic!("{other:?} is new"),
            }
        }
        Vec::new()
    }
}
