//! The layout of the kernel's maps and ring buffers, in the host's byte order.
//!
//! The daemon owns all that is in them. They are its write-through index.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::wire::{CacheList, FIXED_LEN, FRAME_PAYLOAD, Flags, MAX_DATAGRAM, MAX_SMALL_ITEM, Trim};
use crate::{Addr, Hops, ItemId, NeighbourKey, Score, Sum, Time, Version, bit_set};

#[allow(deprecated, reason = "the first release had these names here")]
pub use crate::compat::{
    Allowance, Arrival, Duties, HandUp, Held, NOTE_INTERVAL, Note, Standing, Station,
};

/// How long the programs go on after the daemon's last heartbeat, in nanoseconds.
pub const HEARTBEAT_LIFE: u64 = 30_000_000_000;

/// The least time between two events for hits on one item, in nanoseconds.
pub const EVENT_INTERVAL: u64 = 10_000_000;

bit_set! {
    /// What a router does with traffic that is only passing.
    pub struct Features(u8) {
        /// Answer passing requests from the cache.
        const INTERCEPT = 1;
        /// Punt every miss to the daemon, which relays it or readdresses it to the next hop.
        const PUNT_MISSES = 2;
        /// Tell the daemon of passing misses.
        const WATCH_REQUESTS = 4;
        /// Tell the daemon of passing replies.
        const WATCH_REPLIES = 8;
    }
}

/// How far a server is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ServerDistance {
    /// The server.
    pub addr: Addr,
    /// [`Hops::UNKNOWN`] if it has not been measured.
    pub hops: Hops,
    /// Zero.
    pub reserved: [u8; 3],
}

/// The part of a scheme that applies to every item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Policy {
    /// The heartbeat: from then on the programs pass everything.
    pub alive_until: Time,
    /// The limit on frames sent to one address.
    pub rate: RateLimit,
    /// This router's IPv4 address in the mesh, or [`Addr::NONE`].
    pub v4: Addr,
    /// As `v4`, for IPv6.
    pub v6: Addr,
    /// The servers in use. A redirection must be nearer than the request's server.
    pub servers: [ServerDistance; 4],
    /// How this router trims a Cache_List when it answers.
    pub trim: Trim,
    /// The cache's UDP port.
    pub port: u16,
    /// What to do with passing traffic.
    pub duties: Features,
    /// How much it wants an item that no [`Hint`] speaks of.
    pub score: Score,
}

impl Policy {
    /// This router's address in the family of `peer`.
    #[inline(always)]
    pub const fn own_addr(&self, peer: &Addr) -> &Addr {
        if peer.is_v4() { &self.v4 } else { &self.v6 }
    }

    #[inline(always)]
    pub(crate) fn hops_to(&self, server: &Addr) -> Hops {
        for known in &self.servers {
            if known.addr == *server {
                return known.hops;
            }
        }
        Hops::UNKNOWN
    }
}

/// The index entry of an item in the store, or [of an extent](Self::with_segments), keyed by
/// [`ItemId`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct IndexEntry {
    /// When the item goes stale.
    pub expires: Time,
    /// Written by the programs: when they last told the daemon of a hit.
    pub noted: Time,
    /// Bytes of seal, head and body together.
    pub len: u64,
    /// Which version is stored.
    pub version: Version,
    /// COOP: who has the primary copy, or [`Addr::NONE`] if this is it.
    pub primary: Addr,
    /// Set in every reply: [`Flags::FROM_SERVER`], [`Flags::PIECES`], both or neither.
    pub flags: Flags,
    /// The distance to `primary`.
    pub primary_hops: Hops,
    /// Not zero if its [`Frame`]s are at hand.
    pub framed: u8,
    /// Zero.
    pub reserved: [u8; 4],
}

impl IndexEntry {
    /// Whether the item travels as frames.
    #[inline(always)]
    pub const fn is_small(&self) -> bool {
        self.len <= MAX_SMALL_ITEM as u64
    }
}

/// The version is in the key, so a reader never finds a frame of another one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FrameKey {
    /// The item.
    pub id: ItemId,
    /// Its version.
    pub version: Version,
    /// The frame's number, from zero.
    pub index: u32,
}

/// One frame's share of a small item.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Frame {
    /// How many of `bytes` are used.
    pub len: u32,
    /// The one's complement sum of the bytes, which saves the programs from reading them.
    pub sum: u32,
    /// Padded with zeros.
    pub bytes: [u8; FRAME_PAYLOAD],
}

impl Frame {
    /// Holds the first [`FRAME_PAYLOAD`] bytes of `share`.
    pub fn new(share: &[u8]) -> Self {
        let len = share.len().min(FRAME_PAYLOAD);
        let mut bytes = [0; FRAME_PAYLOAD];
        bytes[..len].copy_from_slice(&share[..len]);
        Self { len: len as u32, sum: Sum::of_bytes(&bytes).fold().into(), bytes }
    }
}

/// An interface and its own MAC address. XDP is not told whom a frame is for, so it looks this up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LocalMac {
    /// The kernel's index of the interface.
    pub ifindex: u32,
    /// Its MAC address, as it lies in a packet.
    pub mac: [u16; 3],
    /// Zero.
    pub reserved: u16,
}

/// What the daemon knows of an item that is not in the index, keyed by its fingerprint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Hint {
    /// From then on the hint is ignored.
    pub expires: Time,
    /// The Redirection Cache's nearer holder, or [`Addr::NONE`].
    pub holder: Addr,
    /// All requests so far came from this neighbour, so one more from it does not earn `score`.
    pub sole_neighbour: NeighbourKey,
    /// Redirect only if the server is farther than this.
    pub beyond: Hops,
    /// How much the router wants a copy, if that is more than [`Policy::score`].
    pub score: Score,
    /// Not zero if only the daemon can decide: a fetch is under way, say.
    pub ask_daemon: u8,
    /// Zero.
    pub reserved: u8,
}

/// An entry of the access list. An address has that of the longest prefix that covers it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Access(pub u8);

impl Access {
    /// It may not ask.
    pub const DENIED: Self = Self(0);
    /// Covered by `--allow`.
    pub const ALLOWED: Self = Self(1);
    /// One of this router's own.
    pub const LOCAL: Self = Self(2);
}

/// Bounds the bytes sent to an address that anybody could have written into a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RateLimit {
    /// Nanoseconds that one byte uses up; zero lifts the limit.
    pub byte_cost: u64,
    /// Nanoseconds that may be used ahead of time.
    pub burst: u64,
}

/// One address's account with the [`RateLimit`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TokenBucket {
    /// When all that was sent is paid for.
    pub settled: Time,
    /// It completed a TCP handshake, and is not limited before this.
    pub proved_until: Time,
}

impl TokenBucket {
    /// Charges `bytes` and returns true, unless that passes the limit.
    #[inline(always)]
    pub fn spend(&mut self, limit: &RateLimit, now: Time, bytes: u32) -> bool {
        if now < self.proved_until {
            return true;
        }
        let cost = limit.byte_cost.wrapping_mul(bytes.into());
        let settled = self.settled.max(now).0.wrapping_add(cost);
        let within = settled.wrapping_sub(now.0) <= limit.burst;
        if within {
            self.settled = Time(settled);
        }
        within
    }
}

/// How a datagram reached a hook. It opens every ring buffer record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PacketInfo {
    /// The IP source.
    pub source: Addr,
    /// The router that sent it over the last link.
    pub neighbour: NeighbourKey,
    /// The kernel's index of the interface that it came in on.
    pub ifindex: u32,
    /// Bytes of UDP payload.
    pub len: u16,
    /// The UDP source port.
    pub source_port: u16,
    /// What is left of the IP TTL or hop limit.
    pub ttl: u8,
    /// In a [`Event`], the [`Outcome`](crate::Outcome) that the program chose.
    pub outcome: u8,
    /// Zero.
    pub reserved: [u8; 2],
}

/// Tells the daemon of a request or reply that a program dealt with. It holds no byte of an item.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Event {
    /// How the datagram arrived.
    pub arrival: PacketInfo,
    /// The [`Request`](crate::wire::Request) as it arrived, or the [`Reply`](crate::wire::Reply).
    pub fixed: [u32; FIXED_LEN / 4],
    /// After a join, the entries that were there before this router's. Of a passing reply, the
    /// entries that it carries. Otherwise undefined.
    pub list: CacheList,
}

/// A whole request, for the daemon to answer or send on.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Punt {
    /// How the datagram arrived.
    pub arrival: PacketInfo,
    /// Undefined past `arrival.len`.
    pub datagram: [u8; MAX_DATAGRAM],
}
