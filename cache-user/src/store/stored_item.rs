//! A whole, verified item.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_core::{BodyHash, Descriptor, Expiry, Head, ItemId, Key, Seal, SmallItem, Trust};

use super::device::layout::CHUNK;
use super::file::{ItemFile, Trailer};
use crate::os::Pages;

/// A longer body has pages of its own. For a shorter one they would waste more than a copy costs.
pub(super) const MAX_PACKED_BODY: usize = 32 << 10;

/// A whole, verified item.
pub struct StoredItem {
    /// Its key, status, lifetime and fields.
    pub head: Head,
    /// Its server's.
    pub seal: Seal,
    /// Of the whole body.
    pub body_hash: BodyHash,
    /// Bytes of body.
    pub body_len: u64,
    /// When it goes stale.
    pub expiry: Expiry,
    /// Where its bytes are.
    pub body: Body,
}

/// Where an item's body is.
#[derive(Clone)]
pub enum Body {
    /// There is at least one chunk, and each but the last is a full [`CHUNK`].
    Memory(Rc<[Bytes]>),
    /// On the disk.
    File(Arc<ItemFile>),
}

impl Body {
    /// From full chunks, each in pages of its own, and the rest.
    pub fn gathered(chunks: impl IntoIterator<Item = Bytes>, rest: Bytes) -> Self {
        let mut chunks = Vec::from_iter(chunks);
        if chunks.is_empty() && rest.len() <= MAX_PACKED_BODY {
            chunks.push(rest);
        } else if !rest.is_empty() {
            let mut pages = Pages::new(rest.len());
            pages.copy_from_slice(&rest);
            chunks.push(Bytes::from_owner(pages));
        }
        Self::Memory(chunks.into())
    }
}

impl StoredItem {
    /// From its parts, which are known to belong together.
    pub fn new(trailer: Trailer, expiry: Expiry, body: Body) -> Self {
        let Trailer { body_len, body_hash, seal, head } = trailer;
        Self { head, seal, body_hash, body_len, expiry, body }
    }

    /// From an item that came in datagrams.
    pub fn small(item: SmallItem, expiry: Expiry) -> Self {
        let SmallItem { seal, head, body, body_hash, .. } = item;
        let body_len = body.len() as u64;
        Self { head, seal, body_hash, body_len, expiry, body: Body::Memory(Rc::new([body])) }
    }

    /// The same body under another head.
    pub fn renewed(&self, head: Head, seal: Seal, expiry: Expiry) -> Self {
        Self { head, seal, expiry, body: self.body.clone(), ..*self }
    }

    /// What the catalog needs to know of it.
    pub fn descriptor(&self) -> Descriptor {
        Descriptor::new(&self.seal, &self.head, self.body_len, self.expiry)
    }

    /// All of it but its body and its expiry.
    pub fn trailer(&self) -> Trailer {
        let Self { body_len, body_hash, .. } = *self;
        Trailer { body_len, body_hash, seal: self.seal.clone(), head: self.head.clone() }
    }

    pub(super) fn is_signed_by(&self, trust: &Trust) -> bool {
        self.seal.verify_signature(&self.head, self.body_len, trust).is_ok()
    }

    /// For a variant, the id that its URL has without one.
    pub(super) fn bare_id(&self) -> Option<ItemId> {
        let key = self.head.key();
        (!key.variant().is_empty()).then(|| Key::new(key.url(), "").id())
    }

    /// Bytes of seal, head and body together.
    pub(super) fn len(&self) -> u64 {
        self.descriptor().len
    }

    /// The body, if it is one chunk in memory.
    pub fn whole(&self) -> Option<Bytes> {
        match &self.body {
            Body::Memory(chunks) if chunks.len() == 1 => Some(chunks[0].clone()),
            _ => None,
        }
    }

    /// The item as frames carry it, if it is that small.
    pub fn encode_small(&self) -> Option<Bytes> {
        let small = self.len() <= cache_common::wire::MAX_SMALL_ITEM as u64;
        Some(SmallItem::encode(&self.seal, &self.head, &self.whole().filter(|_| small)?))
    }

    /// The body from `offset`, which is inside it, to the end of that chunk.
    pub async fn read(&self, offset: u64) -> io::Result<Bytes> {
        let (index, skip) = (offset / CHUNK as u64, (offset % CHUNK as u64) as usize);
        match &self.body {
            Body::Memory(chunks) => Ok(chunks[index as usize].slice(skip..)),
            Body::File(file) => {
                let len = (self.body_len - index * CHUNK as u64).min(CHUNK as u64);
                Ok(file.read_chunk_off_thread(index, len as usize).await?.slice(skip..))
            }
        }
    }
}
