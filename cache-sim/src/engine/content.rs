//! The bytes of large files. They are zeros, which make no recipes, unless the files are to share some.

use bytes::Bytes;
use cache_core::pieces::{File, PIECE_LEN, PieceId};
use foldhash::HashMap;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use crate::item::zeros;

#[derive(Default)]
pub(super) struct Content {
    /// The part of each file, at its end, that is the same in all.
    shared: Option<f64>,
    /// All routers use these buffers, or a large mesh would take gigabytes.
    made: HashMap<PieceId, Bytes>,
}

impl Content {
    pub(super) fn new(shared: Option<f64>) -> Self {
        Self { shared, ..Self::default() }
    }

    pub(super) fn piece(&mut self, file: &File, index: u32) -> Bytes {
        let (len, start) = (file.piece_len(index), u64::from(index) * PIECE_LEN as u64);
        let Some(shared) = self.shared else { return zeros(len) };
        let make = || {
            let own = (file.body_len().unwrap_or(0) as f64 * (1.0 - shared)) as u64;
            let name = u64::from_le_bytes(*file.id().0.0.first_chunk().expect("an id is longer"));
            let word =
                |at: u64| SmallRng::seed_from_u64(at / 8).next_u64().to_le_bytes()[at as usize % 8];
            let byte = |at: u64| word(at.checked_sub(own).unwrap_or(name ^ at));
            (start..start + len as u64).map(byte).collect()
        };
        self.made.entry(file.piece(index)).or_insert_with(make).clone()
    }
}
