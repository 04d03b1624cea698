//! A request with its key and its Cache_List.

use bytes::Bytes;
use cache_common::wire::{
    CacheList, CacheListEntry, FIXED_LEN, Header, Kind, MAX_INLINE_KEY, Prefix, Request,
};
use zerocopy::IntoBytes;

use super::{WireError, cache_list, take, with_tail};
use crate::Key;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub request: Request,
    pub list: CacheList,
    key: Bytes,
}

impl Query {
    /// A key too long for a datagram is left out, and travels in the pull.
    pub fn new(mut request: Request, key: Option<&Key>) -> Self {
        let key = key.map(Key::as_bytes).filter(|key| key.len() <= MAX_INLINE_KEY);
        let key = Bytes::copy_from_slice(key.unwrap_or_default());
        request.tail.key_len.set(key.len() as u16);
        request.tail.list_len = 0;
        Self { request, list: CacheList::default(), key }
    }

    pub(super) fn parse(datagram: &Bytes) -> Result<Self, WireError> {
        let request: Request = take(&mut &datagram[..])?;
        let list = cache_list(&request.tail, datagram)?;
        let key = datagram.slice(FIXED_LEN..FIXED_LEN + usize::from(request.tail.key_len.get()));
        Ok(Self { request, list, key })
    }

    pub fn emit(&self, kind: Kind) -> Bytes {
        let mut request = self.request;
        request.header.prefix = Prefix { hops: request.header.prefix.hops, ..Prefix::new(kind) };
        with_tail(request.as_bytes(), &request.tail, &self.key, &self.list)
    }

    pub fn header(&self) -> &Header {
        &self.request.header
    }

    /// The key, if it came along and is the one that the id names.
    pub fn key(&self) -> Option<Key> {
        // What follows a zero byte is for later versions.
        let key = self.key.split(|&byte| byte == 0).next()?;
        Key::parse(key).ok().filter(|key| key.id() == self.request.header.id)
    }

    /// Appends `entry` unless the list is full.
    pub fn join(&mut self, entry: CacheListEntry) {
        let len = &mut self.request.tail.list_len;
        if let Some(slot) = self.list.0.get_mut(usize::from(*len)) {
            *slot = entry;
            *len += 1;
        }
    }
}
