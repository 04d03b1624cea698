//! What passes between a node and its host about pieces.

use std::time::Duration;

use cache_common::ItemId;

use super::item::{Failure, FetchId, Provenance};
use crate::Endpoint;
use crate::pieces::{File, FileId, Piece, PieceId, Run, SegmentSet};
use crate::wire::PiecePull;

/// Names one reader of a large file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReaderId(pub(crate) u64);

/// What the host is to do about pieces. A host that opens no reader, on a mesh where no other
/// does, never gets one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum PieceAction {
    /// Get the pieces from their origin or folder, until the fetch has none
    /// [`remaining`](crate::EventContext::remaining). Give each to
    /// [`supply_piece`](crate::EventContext::supply_piece), or else
    /// [`refuse`](crate::EventContext::refuse). The refusal for a version that the origin no longer
    /// has is [`NotShareable`](crate::Refusal::NotShareable).
    Origin {
        /// The fetch that waits for them.
        fetch: FetchId,
        /// The pieces.
        run: Run,
        /// They are for an application here, so this node need not be their server.
        for_application: bool,
    },
    /// Connect, and run a [`PieceDownload`](crate::transfer::PieceDownload).
    Pull {
        /// The fetch that waits for them.
        fetch: FetchId,
        /// The daemon to connect to.
        from: Endpoint,
        /// What to ask it.
        pull: PiecePull,
        /// As in [`Action::Pull`](crate::Action::Pull).
        redial: Option<Duration>,
    },
    /// Keep a verified piece.
    Store {
        /// The file that it is of.
        file: File,
        /// Which piece it is.
        index: u32,
        /// Its bytes and its seal.
        piece: Piece,
        /// This node fetched it from the origin, so it needs nobody's signature.
        own: bool,
        /// More pieces of its segment are on their way, so a write may wait for those.
        more: bool,
    },
    /// Drop the pieces of these segments.
    Evict {
        /// The file that they are of.
        file: FileId,
        /// The number of their extent.
        extent: u32,
        /// Which of its segments.
        segments: SegmentSet,
    },
    /// [`index_entry`](crate::EventContext::index_entry) has changed for this extent.
    Index(ItemId),
    /// [`read`](crate::EventContext::read) may have changed for this reader.
    Wake(ReaderId),
    /// Read this from the store, and give it to [`supply_seed`](crate::EventContext::supply_seed).
    /// Only a host that has called [`use_recipes`](crate::Node::use_recipes) is asked.
    LoadSeed(PieceId),
}

/// A reader's next piece.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Read {
    /// It has just come from the mesh or the origin.
    Arrived(ReceivedPiece),
    /// It is in the host's store.
    Stored(PieceId),
    /// It is being fetched, and [`PieceAction::Wake`] will follow.
    Pending,
    /// It cannot be had.
    Failed(Failure),
    /// There is none.
    End,
}

/// A verified piece, and where it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReceivedPiece {
    /// Which piece it is.
    pub id: PieceId,
    /// Its bytes and its seal.
    pub piece: Piece,
    /// Who sent it, and whether it is kept here.
    pub provenance: Provenance,
    /// That of the partial piece that it was.
    pub(crate) attempt: Option<u32>,
}
