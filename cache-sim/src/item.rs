//! Items as origins give them and routers keep them. Bodies are zeros from one shared buffer.

use bytes::Bytes;
use cache_common::wire::MAX_SMALL_ITEM;
use cache_core::pieces::MAX_WHOLE_BODY;
use cache_core::{BodyHash, Descriptor, Expiry, Head, Seal, SmallItem};

static ZEROS: [u8; MAX_WHOLE_BODY as usize] = [0; _];

/// The body of an item or a piece.
pub(crate) fn zeros(len: usize) -> Bytes {
    Bytes::from_static(&ZEROS[..len])
}

/// A verified item of any size.
pub(crate) struct WholeItem {
    pub seal: Seal,
    pub head: Head,
    pub body: Bytes,
    pub body_hash: BodyHash,
}

impl WholeItem {
    /// Seals `head` and `body`, as a server does.
    pub(crate) fn new(head: Head, body: Bytes) -> Self {
        let body_hash = BodyHash::of(&body);
        Self { seal: Seal::new(&head, &body_hash, body.len() as u64, None), head, body, body_hash }
    }

    pub(crate) fn descriptor(&self, expiry: Expiry) -> Descriptor {
        Descriptor::new(&self.seal, &self.head, self.body.len() as u64, expiry)
    }

    /// The item as frames carry it, if it fits them.
    pub(crate) fn to_small(&self) -> Option<SmallItem> {
        let Self { seal, head, body, body_hash } = self;
        (self.descriptor(Expiry(0)).len <= MAX_SMALL_ITEM as u64)
            .then(|| SmallItem::sealed(seal.clone(), head.clone(), body, *body_hash))
    }
}

impl From<SmallItem> for WholeItem {
    fn from(item: SmallItem) -> Self {
        Self { seal: item.seal, head: item.head, body: item.body, body_hash: item.body_hash }
    }
}
