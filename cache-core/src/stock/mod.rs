//! Asking the mesh who has a file, and ordering it to keep or to drop one.
//!
//! A [`Query`] is flooded, perhaps with an [`Order`]. Each router carries out the order if it
//! trusts it, and sends a [`Report`] back. The node bounds and forwards these messages, and the
//! host answers them, because only the host knows which items belong to a URL.

mod message;
mod order;
mod shares;

use cache_common::{Addr, Hops, ItemId};

use crate::BodyHash;
use crate::pieces::FileId;
pub use message::{Assignment, Bulletin, Hosts, Query, Report, StockMessage, StoredCopy, Topic};
pub use order::{Instruction, Order};
pub use shares::{COPIES, Member, assign};

/// Names one version of one URL's body. Unlike an item's version, it outlasts a validation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContentId(pub ItemId);

impl ContentId {
    /// For a whole item.
    pub fn of_item(id: &ItemId, body: &BodyHash) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("mesh-cache content 1");
        Self(ItemId::from_hash(hasher.update(&id.0).update(&body.0).finalize().as_bytes()))
    }

    /// The large file that it names, if it names one.
    pub fn as_file(self) -> FileId {
        FileId(self.0)
    }
}

impl From<FileId> for ContentId {
    fn from(file: FileId) -> Self {
        Self(file.0)
    }
}

/// A message that has arrived.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Envelope {
    /// The address that its sender is known by.
    pub from: Addr,
    /// How far it came.
    pub hops: Hops,
    /// What it says.
    pub message: StockMessage,
}
