//! What a request is answered with.

use bytes::Bytes;
use cache_common::maps::IndexEntry;
use cache_common::pieces::SEGMENT_LEN;
use cache_common::wire::{Flags, Header, Reply};
use cache_common::{Addr, Hops, Time};

use crate::catalog::PIECES_EXPIRE;
use crate::item::Descriptor;
use crate::pieces::PieceSet;

#[derive(Clone)]
pub(crate) struct Answer {
    pub entry: IndexEntry,
    /// The whole of a small item. Without it the answer is an offer.
    pub bytes: Option<Bytes>,
    /// The holder and its distance, if this node is passing on what it fetched from the mesh.
    pub upstream: Option<(Addr, Hops)>,
}

impl Answer {
    pub(crate) fn of(item: &Descriptor, from_server: bool) -> Self {
        // A reply gives the time left by a wrapping difference, so a stale item's stays true.
        let entry =
            IndexEntry { expires: Time(item.expiry.0 as u64), ..item.index_entry(from_server) };
        Self { entry, bytes: None, upstream: None }
    }

    /// Of an item whose length and version only a pull will tell. Until its head is here, it
    /// `expires` now.
    pub(crate) fn unknown(expires: Time, from_server: bool) -> Self {
        let flags = Flags::FROM_SERVER.when(from_server);
        Self {
            entry: IndexEntry { expires, flags, ..IndexEntry::default() },
            bytes: None,
            upstream: None,
        }
    }

    /// An offer of pieces, which never go stale.
    pub(crate) fn of_segment(from_server: bool) -> Self {
        let mut answer = Self::unknown(PIECES_EXPIRE, from_server);
        (answer.entry.len, answer.entry.flags) = (SEGMENT_LEN, answer.entry.flags | Flags::PIECES);
        answer
    }
}

/// The primary copy's holder, if the reply's own copy is secondary.
pub(crate) fn primary_of(reply: &Reply) -> Option<(Addr, Hops)> {
    reply.primary.some().map(|addr| (addr, reply.primary_hops))
}

/// The pieces that a request asks for.
pub(crate) fn wanted(request: &Header) -> PieceSet {
    PieceSet(!request.frames.0)
}
