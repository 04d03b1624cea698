//! A request with its key and its Cache_List.

use std::ops::Range;

use bytes::Bytes;
use cache_common::wire::{
    CacheList, CacheListEntry, FIXED_LEN, Header, Kind, MAX_INLINE_KEY, Prefix, Request,
};
use zerocopy::IntoBytes;

use super::fields::{WireError, cache_list, take, with_tail};
use crate::item::Key;
use crate::pieces::Run;

/// A whole request: the fixed part, the key and the Cache_List.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    /// The fixed part.
    pub request: Request,
    /// The routers that have joined so far.
    pub list: CacheList,
    key: Bytes,
}

impl Query {
    /// A key too long for a datagram is left out, and travels in the pull.
    pub fn new(request: Request, key: Option<&Key>) -> Self {
        Self::with_key(request, key.map_or(&[], Key::as_bytes))
    }

    /// A run follows an empty key, where a router that knows no pieces does not look.
    pub fn of_run(request: Request, run: &Run) -> Self {
        let mut key = vec![0];
        run.emit(&mut key);
        Self::with_key(request, &key)
    }

    /// The same as [`Self::new`], with `attachment` after the key if both fit.
    pub(crate) fn with_attachment(request: Request, key: Option<&Key>, attachment: &[u8]) -> Self {
        match key.filter(|key| !attachment.is_empty() && attachment.len() <= Self::room(key)) {
            Some(key) => Self::with_key(request, &[key.as_bytes(), &[0], attachment].concat()),
            None => Self::new(request, key),
        }
    }

    /// The longest attachment that a request for `key` can carry.
    pub(crate) fn room(key: &Key) -> usize {
        MAX_INLINE_KEY.saturating_sub(key.as_bytes().len() + 1)
    }

    fn with_key(mut request: Request, key: &[u8]) -> Self {
        let key = Bytes::copy_from_slice(if key.len() <= MAX_INLINE_KEY { key } else { &[] });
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

    /// Its UDP payload, as a request or as a redirection error.
    pub fn emit(&self, kind: Kind) -> Bytes {
        let mut request = self.request;
        request.header.prefix = Prefix { hops: request.header.prefix.hops, ..Prefix::new(kind) };
        with_tail(request.as_bytes(), &request.tail, &self.key, &self.list)
    }

    /// What is asked for, and by whom.
    pub fn header(&self) -> &Header {
        &self.request.header
    }

    /// The key, if it came along and is the one that the id names.
    pub fn key(&self) -> Option<Key> {
        let key = self.key.split(|&byte| byte == 0).next()?;
        Key::parse(key).ok().filter(|key| key.id() == self.request.header.id)
    }

    /// What follows the key and a zero byte. Released routers pass it on unread.
    pub(crate) fn attachment(&self) -> Bytes {
        let start = self.key.iter().position(|&byte| byte == 0).filter(|&at| at > 0);
        // A copy, so that a fetch does not keep the buffer that the datagram came in.
        start.map(|at| Bytes::copy_from_slice(&self.key[at + 1..])).unwrap_or_default()
    }

    /// The run, if it came along and is of the segment that the id names.
    pub(crate) fn run(&self) -> Option<Run> {
        Run::parse(&mut self.key.strip_prefix(&[0])?, &self.request.header.id).ok()
    }

    /// The pieces that the requester will read first, should the item be a large file.
    pub(crate) fn first_pieces(&self) -> Option<Range<u32>> {
        let [start, end, _] = self.request.reserved.map(u32::from_be);
        (start < end).then_some(start..end)
    }

    pub(crate) fn set_first_pieces(&mut self, pieces: Option<Range<u32>>) {
        let Range { start, end } = pieces.unwrap_or_default();
        self.request.reserved = [start, end, 0].map(u32::to_be);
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
