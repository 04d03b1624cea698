//! A frame of a small item, or an offer of any item.

use zerocopy::big_endian::{I64, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{CacheListMask, Flags, FrameSet, Header, Kind, Prefix, Request, Trailer};
use crate::maps::IndexEntry;
use crate::{Addr, Hops, Time, Version};

/// The fixed part of a frame or an offer. A frame's share of the item follows it. An offer is
/// followed by the request's [`Trailer`], in which only the Cache_List matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Reply {
    /// The request's, with the reply's own type and flags.
    pub header: Header,
    /// The router that has the item.
    pub holder: Addr,
    /// COOP: who has the primary copy, if the holder's is secondary.
    pub primary: Addr,
    /// Nanoseconds of freshness left; negative for a stale item.
    pub remaining: I64,
    /// Which version it has.
    pub version: Version,
    /// Bytes of seal, head and body together; zero while a server is still fetching.
    pub len: U64,
    /// From the holder to `primary`.
    pub primary_hops: Hops,
    /// That of the request which it answers.
    pub attempt: u8,
    /// Zero.
    pub reserved: [u8; 2],
    /// The lengths of what follows an offer.
    pub tail: Trailer,
    /// Links the request crossed to reach the holder.
    pub distance: Hops,
}

impl Reply {
    /// The offer with which `holder` answers a request that came `distance` hops for `held`.
    #[inline(always)]
    pub fn offer(
        request: &Request,
        distance: Hops,
        kept: CacheListMask,
        holder: Addr,
        held: &IndexEntry,
        now: Time,
    ) -> Self {
        let flags = (request.header.flags & Flags::REDIRECTED) | held.flags;
        Self {
            header: Header {
                prefix: Prefix::new(Kind::OFFER),
                flags,
                frames: FrameSet(0),
                kept,
                ..request.header
            },
            holder,
            primary: held.primary,
            remaining: I64::new(held.expires.0.wrapping_sub(now.0) as i64),
            version: held.version,
            len: U64::new(held.len),
            primary_hops: held.primary_hops,
            attempt: request.attempt,
            reserved: [0; 2],
            tail: request.tail,
            distance,
        }
    }

    /// Makes it the header of the item's frame number `index`.
    #[inline(always)]
    pub fn make_frame(&mut self, index: usize) {
        self.header.prefix.kind = Kind::FRAME;
        self.header.frames = FrameSet::only(index);
        self.tail = Trailer::default();
    }

    /// Whether this is the one datagram of a reply that a watching router learns from: an
    /// offer, or a first frame.
    #[inline(always)]
    pub const fn is_first_datagram(&self) -> bool {
        let Header { prefix, frames, .. } = &self.header;
        prefix.is_ours()
            && (prefix.kind.0 == Kind::OFFER.0 || prefix.kind.0 == Kind::FRAME.0 && frames.0 == 1)
    }
}
