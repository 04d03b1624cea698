//! What a node counts. The kernel's own counters are `cache_common::Outcome`.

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
