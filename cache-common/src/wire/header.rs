//! The bytes that every message starts with.

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{CacheListMask, MAGIC, MAX_FRAMES, VERSION, frame_count};
use crate::{Addr, Hops, ItemId, bit_set};

/// The type of a message. Not an enum, because unknown kinds must be representable to be ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Kind(pub u8);

impl Kind {
    /// Asks for an item.
    pub const REQUEST: Self = Self(1);
    /// Carries part of a small item.
    pub const FRAME: Self = Self(2);
    /// Says where an item can be pulled from.
    pub const OFFER: Self = Self(3);
    /// A redirected request, sent back by a router that does not hold the item.
    pub const REDIRECTION_ERROR: Self = Self(4);
    /// Tells a requester to wait, or why it gets no item.
    pub const NOTICE: Self = Self(5);
    /// A flooded request.
    pub const SEARCH: Self = Self(6);
    /// Tells the zone of a change to a cache.
    pub const INDEX: Self = Self(7);
    /// Tells the zone that a router is there.
    pub const HELLO: Self = Self(8);
    /// Announces a server.
    pub const SERVER: Self = Self(9);
}

/// The first four bytes of every datagram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Prefix {
    /// Always [`MAGIC`].
    pub magic: u8,
    /// The protocol's [`VERSION`].
    pub version: u8,
    /// The type of the message.
    pub kind: Kind,
    /// Links crossed before this datagram was sent; the IP TTL counts the rest.
    pub hops: Hops,
}

impl Prefix {
    /// For a message that starts here.
    #[inline(always)]
    pub const fn new(kind: Kind) -> Self {
        Self { magic: MAGIC, version: VERSION, kind, hops: Hops(0) }
    }

    /// Whether this build speaks the datagram's protocol and version.
    #[inline(always)]
    pub const fn is_ours(&self) -> bool {
        self.magic == MAGIC && self.version == VERSION
    }
}

bit_set! {
    /// A big-endian word of flags. Unknown bits are ignored and passed on.
    pub struct Flags(u16) {
        /// It was sent to a holder in place of the server, and may not be redirected again.
        const REDIRECTED = 0x0001_u16.to_be();
        /// Only the router it is addressed to may answer.
        const NO_INTERCEPT = 0x0002_u16.to_be();
        /// The server must check its copy with the origin. Implies `NO_INTERCEPT`.
        const RELOAD = 0x0004_u16.to_be();
        /// Answer with an offer even if the item is small.
        const OFFER_ONLY = 0x0008_u16.to_be();
        /// A retry: a router with the item may answer, but none may redirect, join or hold it up.
        const NO_DETOURS = 0x0010_u16.to_be();
        /// Each daemon on the path takes the request over, and the item returns through all of
        /// them. In an offer: pull from the datagram's sender.
        const RELAY = 0x0020_u16.to_be();
        /// An expired copy is better than none.
        const STALE_OK = 0x0040_u16.to_be();
        /// It is about pieces of a file: the id is a segment's, and a request's `frames` are the
        /// pieces that it does not want. So a router that knows no pieces joins no Cache_List.
        const PIECES = 0x0080_u16.to_be();
        /// Reply: the holder is the item's server.
        const FROM_SERVER = 0x0100_u16.to_be();
        /// Reply: an eBPF program sent it.
        const FROM_KERNEL = 0x0200_u16.to_be();
        /// Offer: it answers a search, so a small item is had by asking the holder.
        const FOUND = 0x0400_u16.to_be();
    }
}

/// Which frames of a small item: bit `n` is frame `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct FrameSet(pub u8);

impl FrameSet {
    /// Every frame, whatever the item's length.
    pub const ALL: Self = Self(u8::MAX);

    /// Every frame of an item of `len` bytes.
    #[inline(always)]
    pub const fn of_len(len: usize) -> Self {
        Self(((1 << frame_count(len)) - 1_u32) as u8)
    }

    /// Just the frame at `index`.
    #[inline(always)]
    pub const fn only(index: usize) -> Self {
        Self(1 << (index % MAX_FRAMES))
    }

    /// Whether the frame at `index` is in the set.
    #[inline(always)]
    pub const fn contains(self, index: usize) -> bool {
        self.0 & Self::only(index).0 != 0
    }
}

/// What a request and everything sent in answer to it have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    /// Protocol, type and hop count.
    pub prefix: Prefix,
    /// Options of the request, and facts about the reply.
    pub flags: Flags,
    /// Meaningless to a receiver. A program that rewrites the datagram adjusts it so that the UDP
    /// checksum is right whether or not a device has yet to finish it.
    pub balance: U16,
    /// Chosen by the requester, and the same in all its attempts at one item.
    pub tag: U32,
    /// The requester's UDP port.
    pub port: U16,
    /// The frames a request wants, or the one that a frame is.
    pub frames: FrameSet,
    /// Reply: the Cache_List entries that survived trimming.
    pub kept: CacheListMask,
    /// The item or segment.
    pub id: ItemId,
    /// The router that asked.
    pub requester: Addr,
}
