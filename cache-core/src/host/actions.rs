//! What a host is told to do, and what it reports back: first of items, and then of pieces.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use cache_common::pieces::SegmentSet;
use cache_common::{Addr, Fingerprint, Hops, ItemId};

use super::Endpoint;
use crate::item::{Expiry, ItemError, Key, SmallItem};
use crate::named_enum;
use crate::pieces::{File, FileId, Piece, PieceId, Run};
use crate::wire::stream::Pull;
use crate::wire::{PiecePull, Query, Refusal};

/// The most connections that race the first of an [`Action::Pull`].
pub const MAX_CONNECT_RETRIES: u32 = 3;
/// The entries whose room is kept between events.
const KEPT: usize = 256;

/// Names one effort to get one item. It is also the tag of that effort's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FetchId(pub(crate) u32);

/// What an application asks for.
#[derive(Clone, Debug)]
pub struct FetchRequest {
    /// The item.
    pub key: Key,
    /// Only the server may answer, once it has checked with the origin.
    pub reload: bool,
    /// A neighbour may answer with an expired copy.
    pub stale_ok: bool,
    /// Ask the mesh's caches, but neither server nor origin.
    pub nearby_only: bool,
    /// Pull it even if it is small, because the host has some or all of the body.
    pub pull: bool,
}

impl FetchRequest {
    /// For a fresh copy from anywhere.
    pub fn new(key: Key) -> Self {
        Self { key, reload: false, stale_ok: false, nearby_only: false, pull: false }
    }
}

/// More about how to get what an application asks for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// Should the item be a large file, the pieces that will be read first. Its server then asks
    /// the origin for just those.
    pub first_pieces: Option<Range<u32>>,
    /// Take the server's copy, and no other router's.
    pub past_caches: bool,
    /// Take this router's copy, and ask nobody else.
    pub holder: Option<Addr>,
    /// Bytes for the server's host, should this request be the one that sends it to the origin.
    /// They travel in clear, and are left out if they exceed [`Self::attachment_room`].
    pub attachment: Bytes,
}

impl FetchOptions {
    /// The longest attachment that a request for `key` can carry.
    pub fn attachment_room(key: &Key) -> usize {
        Query::room(key)
    }
}

/// What the host is to do.
#[derive(Clone, Debug)]
pub enum Action {
    /// Send a datagram. If there is no route and `fetch` is set, say so with
    /// [`handle_unreachable`](crate::EventContext::handle_unreachable).
    Send {
        /// Where it goes.
        to: Endpoint,
        /// The UDP payload.
        datagram: Bytes,
        /// The fetch whose request it is.
        fetch: Option<FetchId>,
    },
    /// Send a datagram to every neighbour, on every mesh interface.
    Broadcast(Bytes),
    /// Get the item from its origin or folder. End with [`supply`](crate::EventContext::supply) or
    /// [`refuse`](crate::EventContext::refuse), or [`begin_body`](crate::EventContext::begin_body)
    /// a transfer.
    Origin {
        /// The fetch that waits for it.
        fetch: FetchId,
        /// The item.
        key: Key,
    },
    /// Connect and send `pull`, with its `offset` and `have` filled in. When the item starts,
    /// [`begin_body`](crate::EventContext::begin_body) a transfer. Report any end but a verified
    /// item with [`handle_transfer_error`](crate::EventContext::handle_transfer_error).
    Pull {
        /// The fetch that waits for it.
        fetch: FetchId,
        /// The daemon to connect to.
        from: Endpoint,
        /// What to ask it.
        pull: Pull,
        /// If the connection is not up after this long, race another against it,
        /// [`MAX_CONNECT_RETRIES`] times.
        redial: Option<Duration>,
    },
    /// A small item is here and verified, for a fetch or through a tunnel. The host stores it if
    /// the provenance says so.
    Arrived {
        /// `None` for a copy that was taken as a Cache_List node.
        fetch: Option<FetchId>,
        /// Its bytes.
        item: SmallItem,
        /// When it goes stale.
        expiry: Expiry,
        /// Where it came from.
        provenance: Provenance,
    },
    /// A fetch has ended without its item.
    Failed {
        /// The fetch.
        fetch: FetchId,
        /// Why.
        failure: Failure,
    },
    /// Drop the item's bytes and its kernel entries.
    Evict(ItemId),
    /// [`hint`](crate::EventContext::hint) may have changed for this item.
    Hint(Fingerprint),
}

/// Why a fetch ended without its item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// A router or the origin would not give it.
    #[error(transparent)]
    Refused(Refusal),
    /// Nobody answered.
    #[error("neither a server nor a copy could be reached")]
    Unreachable,
    /// What came failed its checks.
    #[error("what came from {holder} was turned down: {error}")]
    Rejected {
        /// Who sent it.
        holder: Addr,
        /// What was wrong with it.
        error: ItemError,
    },
    /// This router made an offer, but no TCP connection to it brought anything.
    #[error("{0} offered the item, but nothing came over TCP; is the port closed to that?")]
    Unconnected(Addr),
}

impl Failure {
    /// What other routers are told of it.
    pub fn refusal(self) -> Refusal {
        match self {
            Self::Refused(refusal) => refusal,
            Self::Rejected { .. } => Refusal::NotHeld,
            Self::Unreachable | Self::Unconnected(_) => Refusal::Unreachable,
        }
    }
}

named_enum! {
    /// How an item was found.
    pub enum Via {
        /// In this node's own store.
        Local => "local",
        /// At a holder that this node knew of or searched for.
        Neighbour => "neighbour",
        /// At a router on the way to the server.
        Path => "path",
        /// At a holder that a router on the way knew of.
        Redirect => "redirect",
        /// At the item's server.
        Server => "server",
        /// This node fetched it itself.
        Origin => "origin",
    }
}

/// Where an item came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Provenance {
    /// How it was found.
    pub via: Via,
    /// [`Addr::NONE`] for this node.
    pub holder: Addr,
    /// The distance to the holder.
    pub hops: Hops,
    /// How far the server is, if that is known.
    pub server_hops: Option<Hops>,
    /// The holder's eBPF program answered.
    pub kernel: bool,
    /// This node keeps a copy.
    pub stored: bool,
    /// How many Cache_List nodes got a copy.
    pub copies: u8,
    /// Those of them that are known here: all for an offer, the nearest for frames.
    pub copies_at: Vec<Addr>,
    /// What was tried, and how long after the start.
    pub steps: Vec<(Duration, FetchStep)>,
}

impl Provenance {
    /// For an item that did not cross the mesh.
    pub const fn here(via: Via) -> Self {
        Self {
            via,
            holder: Addr::NONE,
            hops: Hops(0),
            server_hops: None,
            kernel: false,
            stored: false,
            copies: 0,
            copies_at: Vec::new(),
            steps: Vec::new(),
        }
    }

    /// [`Via`]'s label, but "kernel" for an eBPF program on the path.
    pub const fn label(&self) -> &'static str {
        if self.kernel && matches!(self.via, Via::Path) { "kernel" } else { self.via.label() }
    }
}

/// One step of a fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FetchStep {
    /// A request to a router that was believed to hold the item.
    Holder(Addr),
    /// A search with this radius.
    Search(Hops),
    /// A request to this server.
    Server(Addr),
    /// A pull from this router.
    Pull(Addr),
    /// A request to the origin.
    Origin,
}

impl fmt::Display for FetchStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Holder(addr) => write!(f, "asked holder {addr}"),
            Self::Search(radius) => write!(f, "searched within {radius} hops"),
            Self::Server(addr) => write!(f, "asked server {addr}"),
            Self::Pull(addr) => write!(f, "pulled from {addr}"),
            Self::Origin => f.write_str("asked the origin"),
        }
    }
}

/// How a pull ended short of a verified item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferError {
    /// The connection failed or fell silent, after bringing new bytes or not.
    Lost {
        /// It brought new bytes first.
        progressed: bool,
    },
    /// The sender would not give it.
    Refused(Refusal),
    /// The item failed its checks.
    Bad(ItemError),
    /// It failed them at the end, with bytes from several routers, so none can be blamed.
    BadMixture,
}

/// What the host sends in answer to a pull.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PullAnswer {
    /// The item in its store.
    Held,
    /// This fetch's item, as it arrives.
    Fetch(FetchId),
    /// Only this refusal.
    Refused(Refusal),
}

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
        /// As in [`Action::Pull`].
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

/// The actions that wait for the host.
///
/// One large item can evict every small one, so an eviction takes only the room of its id.
#[derive(Default)]
pub(crate) struct Outbox {
    /// An item to evict, or `None` for the next of `others`.
    order: VecDeque<Option<ItemId>>,
    others: VecDeque<Action>,
}

impl Outbox {
    pub(crate) fn push(&mut self, action: Action) {
        if let Action::Evict(id) = action {
            self.order.push_back(Some(id));
        } else {
            self.order.push_back(None);
            self.others.push_back(action);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Action> {
        let Some(next) = self.order.pop_front() else {
            self.order.shrink_to(KEPT);
            self.others.shrink_to(KEPT);
            return None;
        };
        next.map(Action::Evict).or_else(|| self.others.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evictions_keep_their_place_and_give_their_room_back() {
        let action = |number: u32| match ItemId([number as u8; 16]) {
            id if number.is_multiple_of(7) => Action::Hint(id.fingerprint()),
            id => Action::Evict(id),
        };
        let mut outbox = Outbox::default();
        (0..5000).for_each(|number| outbox.push(action(number)));
        for number in 0..5000 {
            assert_eq!(format!("{:?}", outbox.pop().unwrap()), format!("{:?}", action(number)));
        }
        assert!(outbox.pop().is_none());
        assert!(outbox.order.capacity().max(outbox.others.capacity()) < 2 * KEPT);
    }
}
