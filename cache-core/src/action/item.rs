//! What passes between a node and its host about items.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use cache_common::{Addr, Fingerprint, Hops, ItemId};

use crate::wire::stream::Pull;
use crate::{Endpoint, Expiry, ItemError, Key, Refusal, SmallItem, named_enum};

/// The most connections that race the first of an [`Action::Pull`].
pub const MAX_CONNECT_RETRIES: u32 = 3;

/// Names one effort to get one item. It is also the tag of that effort's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FetchId(pub(crate) u32);

/// What an application asks for.
#[derive(Clone, Debug)]
pub struct FetchRequest {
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
}

#[derive(Clone, Debug)]
pub enum Action {
    /// Send a datagram. If there is no route and `fetch` is set, say so with
    /// [`handle_unreachable`](crate::EventContext::handle_unreachable).
    Send {
        to: Endpoint,
        datagram: Bytes,
        fetch: Option<FetchId>,
    },
    /// Send a datagram to every neighbour, on every mesh interface.
    Broadcast(Bytes),
    /// Get the item from its origin or folder. End with [`supply`](crate::EventContext::supply) or
    /// [`refuse`](crate::EventContext::refuse), or [`begin_body`](crate::EventContext::begin_body) a transfer.
    Origin {
        fetch: FetchId,
        key: Key,
    },
    /// Connect and send `pull`, with its `offset` and `have` filled in. When the item starts,
    /// [`begin_body`](crate::EventContext::begin_body) a transfer. Report any end but a verified item with
    /// [`handle_transfer_error`](crate::EventContext::handle_transfer_error).
    Pull {
        fetch: FetchId,
        from: Endpoint,
        pull: Pull,
        /// If the connection is not up after this long, race another against it, [`MAX_CONNECT_RETRIES`] times.
        redial: Option<Duration>,
    },
    /// A small item is here and verified, for a fetch or through a tunnel. The host stores it if
    /// the provenance says so.
    Arrived {
        fetch: Option<FetchId>,
        item: SmallItem,
        expiry: Expiry,
        provenance: Provenance,
    },
    Failed {
        fetch: FetchId,
        failure: Failure,
    },
    /// Drop the item's bytes and its kernel entries.
    Evict(ItemId),
    /// [`hint`](crate::EventContext::hint) may have changed for this item.
    Hint(Fingerprint),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(Refusal),
    #[error("neither a server nor a copy could be reached")]
    Unreachable,
    #[error("what came from {holder} was turned down: {error}")]
    Rejected { holder: Addr, error: ItemError },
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
        Server => "server",
        /// This node fetched it itself.
        Origin => "origin",
    }
}

/// Where an item came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Provenance {
    pub via: Via,
    /// [`Addr::NONE`] for this node.
    pub holder: Addr,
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
    Holder(Addr),
    Search(Hops),
    Server(Addr),
    Pull(Addr),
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
        progressed: bool,
    },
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
    Refused(Refusal),
}
