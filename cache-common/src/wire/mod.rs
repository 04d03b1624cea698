//! The datagrams the kernel reads and writes. `docs/internals/protocol.md` is their specification.
//!
//! Each struct is the bytes on the wire: big-endian, without padding, and aligned to four so that
//! eBPF moves it a word at a time.

mod cache_list;
mod header;
mod reply;
mod request;

pub use cache_list::{CacheList, CacheListEntry, CacheListMask, Trim};
pub use header::{Flags, FrameSet, Header, Kind, Prefix};
pub use reply::Reply;
pub use request::Request;

#[allow(deprecated, reason = "the first release had these names here")]
pub use crate::compat::{Kept, Tail};

/// The first byte of every datagram.
pub const MAGIC: u8 = 0xca;
/// The version of the protocol.
pub const VERSION: u8 = 1;
/// For both UDP and TCP.
pub const DEFAULT_PORT: u16 = 7222;

/// Every datagram leaves with this IP TTL, so that a receiver can count hops.
pub const INITIAL_TTL: u8 = 64;

/// The largest UDP payload: a 1,280-byte MTU less the IPv6 and UDP headers.
pub const MAX_DATAGRAM: usize = 1232;

/// The size of a [`Request`] and of a [`Reply`]. They are equal, so XDP turns one into the other
/// in place.
pub const FIXED_LEN: usize = 112;

/// The bytes of an item in each frame but the last.
pub const FRAME_PAYLOAD: usize = MAX_DATAGRAM - FIXED_LEN;

/// The most frames of one item.
pub const MAX_FRAMES: usize = 8;

/// The largest item, seal and head included, that travels as frames.
pub const MAX_SMALL_ITEM: usize = MAX_FRAMES * FRAME_PAYLOAD;

/// The longest key that a request carries: it leaves room for a full Cache_List.
pub const MAX_INLINE_KEY: usize = FRAME_PAYLOAD - size_of::<CacheList>();

/// How many frames an item of `len` bytes takes, up to [`MAX_FRAMES`].
#[inline(always)]
pub const fn frame_count(len: usize) -> usize {
    // A division by the reciprocal, since 32-bit JITs lack the 64-bit instruction.
    const SHIFT: usize = 24;
    let len = if len < MAX_SMALL_ITEM { len } else { MAX_SMALL_ITEM };
    ((len + FRAME_PAYLOAD - 1) * (1_usize << SHIFT).div_ceil(FRAME_PAYLOAD)) >> SHIFT
}

const _: () = assert!(size_of::<Request>() == FIXED_LEN && size_of::<Reply>() == FIXED_LEN);

/// What follows the fixed part of a request or an offer: a key padded with zeros to a multiple of
/// four bytes, then the Cache_List. The list is last so that a router joins by appending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub struct Trailer {
    /// The bytes in the key, without its padding.
    pub key_len: zerocopy::big_endian::U16,
    /// The entries in the Cache_List.
    pub list_len: u8,
}

impl Trailer {
    /// Where the Cache_List starts in the datagram.
    #[inline(always)]
    pub const fn list_offset(&self) -> usize {
        FIXED_LEN + ((self.key_len.get() as usize + 3) & !3)
    }

    /// Where the datagram ends.
    #[inline(always)]
    pub const fn end(&self) -> usize {
        self.list_offset() + self.list_len as usize * size_of::<CacheListEntry>()
    }

    /// Whether it keeps to the limits, and ends where a datagram of `len` bytes does.
    #[inline(always)]
    pub const fn fills(&self, len: usize) -> bool {
        self.key_len.get() as usize <= MAX_INLINE_KEY
            && self.list_len as usize <= CacheList::CAPACITY
            && self.end() == len
    }
}
