//! An item: a seal, a head and a body, in that order wherever they travel as one.
//!
//! The digest is BLAKE3 over the head and the body's own BLAKE3. A validation can therefore put a
//! new head on a body without reading or sending the body again.

mod error;
mod head;
mod key;
mod seal;

use bytes::{BufMut, Bytes};
use cache_common::{Addr, Hops, ItemId, Version};

pub use error::ItemError;
pub use head::{Expiry, Head, Lifetime, Remaining};
pub use key::Key;
pub(crate) use seal::MerklePath;
pub use seal::{BodyHash, Seal, Signer, Trust};

/// What a node needs to know of a whole, verified item to keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    /// The start of its digest.
    pub version: Version,
    /// Bytes of seal, head and body together.
    pub len: u64,
    /// When it goes stale.
    pub expiry: Expiry,
    /// COOP: the holder of the primary copy and its distance, if this one is secondary.
    pub primary: Option<(Addr, Hops)>,
}

impl Descriptor {
    /// For a primary copy.
    pub fn new(seal: &Seal, head: &Head, body_len: u64, expiry: Expiry) -> Self {
        let len = (seal.encoded_len() + head.encoded().len()) as u64 + body_len;
        Self { version: seal.version(), len, expiry, primary: None }
    }
}

/// An item in one buffer, as frames carry it.
#[derive(Clone, Debug, PartialEq)]
pub struct SmallItem {
    /// Its digest and signature.
    pub seal: Seal,
    /// All of it but the body.
    pub head: Head,
    /// The HTTP body.
    pub body: Bytes,
    /// The hash of `body`.
    pub body_hash: BodyHash,
    encoded: Bytes,
}

impl SmallItem {
    /// Seals `head` and `body`, as a server does.
    pub fn new(head: Head, body: &[u8], signer: Option<&Signer>) -> Self {
        let body_hash = BodyHash::of(body);
        let seal = Seal::new(&head, &body_hash, body.len() as u64, signer);
        Self::sealed(seal, head, body, body_hash)
    }

    /// From parts that are known to belong together.
    pub fn sealed(seal: Seal, head: Head, body: &[u8], body_hash: BodyHash) -> Self {
        let encoded = Self::encode(&seal, &head, body);
        let body_start = encoded.len() - body.len();
        let head = head.moved_to(encoded.slice(seal.encoded_len()..body_start));
        Self { seal, head, body: encoded.slice(body_start..), body_hash, encoded }
    }

    /// The three parts in one buffer.
    pub fn encode(seal: &Seal, head: &Head, body: &[u8]) -> Bytes {
        let mut out = Vec::with_capacity(seal.encoded_len() + head.encoded().len() + body.len());
        seal.emit(&mut out);
        out.put_slice(head.encoded());
        out.put_slice(body);
        out.into()
    }

    /// Parses `encoded`, and checks that it is item `id`, whole and trusted.
    pub fn verify(encoded: Bytes, id: &ItemId, trust: &Trust) -> Result<Self, ItemError> {
        let mut body = encoded.clone();
        let seal = Seal::parse(&mut body)?;
        let head = Head::parse(&mut body)?;
        let body_hash = BodyHash::of(&body);
        seal.verify(id, &head, &body_hash, body.len() as u64, trust)?;
        Ok(Self { seal, head, body, body_hash, encoded })
    }

    /// Seal, head and body, as they travel.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// What the catalog needs to know of it.
    pub fn descriptor(&self, expiry: Expiry) -> Descriptor {
        Descriptor::new(&self.seal, &self.head, self.body.len() as u64, expiry)
    }
}
