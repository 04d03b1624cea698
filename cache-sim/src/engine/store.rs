//! The bytes of what a router's catalog lists.

use std::rc::Rc;

use bytes::Bytes;
use cache_core::pieces::{EXTENT_SEGMENTS, FileId, Piece, PieceId, PieceSet, SegmentSet};
use cache_core::{ItemId, SmallItem, Trust};
use foldhash::HashMap;

use crate::item::WholeItem;

enum Stored {
    /// Encoded, as the node asks for it.
    Small(Bytes),
    Large(Rc<WholeItem>),
}

#[derive(Default)]
pub(super) struct Store {
    items: HashMap<ItemId, Stored>,
    pieces: HashMap<PieceId, Piece>,
}

impl Store {
    pub(crate) fn insert_small(&mut self, item: &SmallItem) {
        self.items.insert(item.head.key().id(), Stored::Small(item.encoded().clone()));
    }

    pub(crate) fn insert(&mut self, item: &Rc<WholeItem>) {
        match item.to_small() {
            Some(small) => self.insert_small(&small),
            None => _ = self.items.insert(item.head.key().id(), Stored::Large(item.clone())),
        }
    }

    pub(crate) fn remove(&mut self, id: &ItemId) {
        self.items.remove(id);
    }

    pub(crate) fn small_item(&self, id: &ItemId) -> Option<Bytes> {
        match self.items.get(id)? {
            Stored::Small(encoded) => Some(encoded.clone()),
            Stored::Large(_) => None,
        }
    }

    pub(crate) fn item(&self, id: &ItemId) -> Option<Rc<WholeItem>> {
        match self.items.get(id)? {
            Stored::Small(encoded) => {
                let item = SmallItem::verify(encoded.clone(), id, &Trust::default()).ok()?;
                Some(Rc::new(item.into()))
            }
            Stored::Large(item) => Some(item.clone()),
        }
    }

    pub(crate) fn insert_piece(&mut self, id: PieceId, piece: Piece) {
        self.pieces.insert(id, piece);
    }

    pub(crate) fn piece(&self, id: &PieceId) -> Option<Piece> {
        self.pieces.get(id).cloned()
    }

    pub(crate) fn remove_segments(&mut self, file: FileId, extent: u32, segments: SegmentSet) {
        for position in segments.iter() {
            for index in PieceSet::ALL.indexes(extent * EXTENT_SEGMENTS + position as u32) {
                self.pieces.remove(&PieceId { file, index });
            }
        }
    }
}
