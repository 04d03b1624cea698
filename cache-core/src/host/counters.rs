//! What a node counts, and why it has dropped messages. The kernel's own counters are
//! `cache_common::Outcome`.

use cache_common::{Addr, Time};

use crate::named_enum;

named_enum! {
    /// Something that happened at a node.
    pub enum Counter {
        /// Fetches begun for an application.
        Fetches => "fetches",
        /// Fetches for an application that ended without an item.
        Failures => "failures",
        /// Requests that waited for a fetch already under way.
        Collapsed => "collapsed",
        /// Requests sent again after a silence.
        Retries => "retries",
        /// Requests and searches sent ahead of a retry, because requests have been getting lost.
        Hedges => "hedges",
        /// Requests for just the missing frames.
        FramesAskedAgain => "frames_asked_again",
        /// Transfers that broke and went on from elsewhere.
        Resumed => "resumed",
        /// Requests that reached the daemon.
        Requests => "requests",
        /// Requests that reached this node as their server.
        ServerRequests => "server_requests",
        /// Times the host was asked to fetch from an origin or folder.
        OriginFetches => "origin_fetches",
        /// Requests answered by the daemon.
        Answered => "answered",
        /// Requests answered, by kernel or daemon, on their way to someone else.
        Intercepted => "intercepted",
        /// Requests that the daemon sent on.
        Forwarded => "forwarded",
        /// Requests that the daemon took over, for hop-by-hop delivery.
        Relayed => "relayed",
        /// Requests and zone messages seen before.
        Duplicates => "duplicates",
        /// Item bytes from other routers that reached the daemon.
        ReplyBytes => "reply_bytes",
        /// Cache_Lists joined.
        Joined => "joined",
        /// Cache_List entries that the daemon trimmed away.
        Trimmed => "trimmed",
        /// Copies kept as a Cache_List node.
        ListCopies => "list_copies",
        /// Passing requests sent to a nearer holder.
        Redirected => "redirected",
        /// Own requests sent to a known holder in place of the server.
        HolderRequests => "holder_requests",
        /// Redirected requests that found nothing here.
        RedirectionMisses => "redirection_misses",
        /// REDIRECTION_ERROR messages received.
        RedirectionErrors => "redirection_errors",
        /// COOP's failure notices received.
        FailureNotices => "failure_notices",
        /// Paths kept by `cache-path` and `hybrid`.
        PathsKept => "paths_kept",
        /// Holders found in the Recent Requests Table.
        RecentRequestHits => "recent_request_hits",
        /// Copies kept as secondary.
        SecondaryCopies => "secondary_copies",
        /// Searches begun.
        Searches => "searches",
        /// Searches that found a copy or a server.
        SearchHits => "search_hits",
        /// Other routers' searches answered.
        SearchAnswers => "search_answers",
        /// Zone messages sent on.
        Rebroadcasts => "rebroadcasts",
        /// Offers passed back along a search's reverse path.
        ReverseOffers => "reverse_offers",
        /// Index messages sent.
        IndexPushes => "index_pushes",
        /// Index messages received.
        IndexUpdates => "index_updates",
        /// DPIP's location replies sent.
        LocationReplies => "location_replies",
        /// Items stored.
        Stored => "stored",
        /// Items that admission or lack of room turned away.
        NotAdmitted => "not_admitted",
        /// Items dropped to make room.
        Evicted => "evicted",
        /// Items that did not match their id or digest.
        Corrupt => "corrupt",
        /// Items without a trusted signature.
        Forged => "forged",
        /// Datagrams that did not parse.
        Malformed => "malformed",
        /// Messages from or for an address that may not ask.
        Denied => "denied",
        /// Messages cut short or dropped by a rate limit.
        RateLimited => "rate_limited",
        /// Requests refused because too many are pending.
        Busy => "busy",
    }
}

/// A value for each [`Counter`].
#[derive(Clone, Debug)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; Counter::ALL.len()])
    }
}

impl Counters {
    /// Its present value.
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    /// Raises it by `amount`.
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    /// Every counter with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> {
        Counter::ALL.iter().map(|&counter| (counter, self.get(counter)))
    }
}

named_enum! {
    /// Why a message or a connection was dropped.
    #[non_exhaustive]
    pub enum DropCause {
        /// It came by an interface that is not part of the mesh.
        NotMeshInterface => "not_mesh_interface",
        /// It is from or for an address that may not ask.
        NotAllowed => "not_allowed",
        /// Its sender is known by one of this router's own addresses.
        SharedAddress => "shared_address",
        /// It was meant for a neighbour, but has crossed a router.
        NotNeighbour => "not_neighbour",
        /// It is a request that has crossed too many links.
        HopLimit => "hop_limit",
        /// Its sender floods too often.
        FloodLimit => "flood_limit",
        /// It does not parse.
        Malformed => "malformed",
        /// Its item does not match its id or digest.
        Corrupt => "corrupt",
        /// Its item has no trusted signature.
        Untrusted => "untrusted",
        /// Too many fetches or connections are open.
        Busy => "busy",
        /// There is no route to send it by.
        NoRoute => "no_route",
        /// This router's firewall did not let it leave.
        Firewall => "firewall",
        /// The interface had no room for it.
        SendQueueFull => "send_queue_full",
        /// The socket had no room for it.
        ReceiveQueueFull => "receive_queue_full",
        /// An eBPF program could not rewrite it.
        RewriteFailed => "rewrite_failed",
    }
}

impl DropCause {
    /// The wider counter that includes it.
    pub(crate) fn counter(self) -> Option<Counter> {
        match self {
            Self::NotMeshInterface | Self::NotAllowed | Self::NotNeighbour => Some(Counter::Denied),
            Self::HopLimit => Some(Counter::Duplicates),
            Self::FloodLimit => Some(Counter::RateLimited),
            Self::Malformed => Some(Counter::Malformed),
            Self::Corrupt => Some(Counter::Corrupt),
            Self::Untrusted => Some(Counter::Forged),
            Self::Busy => Some(Counter::Busy),
            _ => None,
        }
    }
}

/// The drops of one cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// How many there have been.
    pub count: u64,
    /// When the last one was.
    pub at: Time,
    /// The address at fault in it, or [`Addr::NONE`].
    pub addr: Addr,
    /// Its interface, where that is the fault.
    pub link: Option<u32>,
}
