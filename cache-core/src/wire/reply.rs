//! Offers, and small items cut into frames and put together again.

use bytes::Bytes;
use cache_common::wire::{CacheList, FIXED_LEN, FRAME_PAYLOAD, FrameSet, MAX_SMALL_ITEM, Reply};
use zerocopy::IntoBytes;

use super::fields::{WireError, cache_list, take, with_tail};

/// Says where an item can be pulled from, and through which routers.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// The fixed part.
    pub reply: Reply,
    /// The request's Cache_List. The header says which entries are kept.
    pub list: CacheList,
}

impl Offer {
    pub(super) fn parse(datagram: &[u8]) -> Result<Self, WireError> {
        let mut reply: Reply = take(&mut &datagram[..])?;
        let list = cache_list(&reply.tail, datagram)?;
        // The kernel leaves the request's key in place.
        reply.tail.key_len.set(0);
        Ok(Self { reply, list })
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        let mut reply = self.reply;
        reply.tail.key_len.set(0);
        with_tail(reply.as_bytes(), &reply.tail, &[], &self.list)
    }
}

/// One datagram of a small item.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    /// The fixed part.
    pub reply: Reply,
    /// Its share of the item.
    pub payload: Bytes,
}

impl Frame {
    pub(super) fn parse(datagram: &Bytes) -> Result<Self, WireError> {
        let reply: Reply = take(&mut &datagram[..])?;
        if reply.len.get() > MAX_SMALL_ITEM as u64 || reply.header.frames.0.count_ones() != 1 {
            return Err(WireError::Field);
        }
        let frame = Self { reply, payload: datagram.slice(FIXED_LEN..) };
        let due = (reply.len.get() as usize).saturating_sub(frame.offset()).min(FRAME_PAYLOAD);
        if due == 0 || frame.payload.len() != due {
            return Err(WireError::Length);
        }
        Ok(frame)
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        [self.reply.as_bytes(), &self.payload].concat().into()
    }

    fn offset(&self) -> usize {
        self.reply.header.frames.0.trailing_zeros() as usize * FRAME_PAYLOAD
    }
}

/// The datagrams that carry the `wanted` frames of `item`.
pub fn frames(mut reply: Reply, item: &[u8], wanted: FrameSet) -> impl Iterator<Item = Bytes> {
    let chunks = item.chunks(FRAME_PAYLOAD).enumerate();
    chunks.filter(move |(index, _)| wanted.contains(*index)).map(move |(index, chunk)| {
        reply.make_frame(index);
        [reply.as_bytes(), chunk].concat().into()
    })
}

/// The frames of one version of one item that have arrived so far.
#[derive(Debug, Default)]
pub struct Reassembly {
    of: Option<Reply>,
    arrived: u8,
    bytes: Vec<u8>,
}

impl Reassembly {
    /// Returns whether the frame was new. One of another version starts the assembly afresh.
    pub fn add(&mut self, frame: &Frame) -> bool {
        let reply = &frame.reply;
        if !self.of.is_some_and(|of| of.version == reply.version && of.len == reply.len) {
            *self = Self { of: Some(*reply), arrived: 0, bytes: vec![0; reply.len.get() as usize] };
        }
        let new = self.arrived & reply.header.frames.0 == 0;
        if new {
            self.bytes[frame.offset()..][..frame.payload.len()].copy_from_slice(&frame.payload);
            self.arrived |= reply.header.frames.0;
        }
        new
    }

    /// [`FrameSet::ALL`] until one has arrived.
    pub fn missing(&self) -> FrameSet {
        match self.of {
            Some(_) => FrameSet(FrameSet::of_len(self.bytes.len()).0 & !self.arrived),
            None => FrameSet::ALL,
        }
    }

    /// The item, still unverified, once every frame is there. That leaves the assembly empty.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        (self.missing().0 == 0).then(|| std::mem::take(self).bytes.into())
    }
}
