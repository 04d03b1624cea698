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
        crate::wire::Query::room(key)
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
