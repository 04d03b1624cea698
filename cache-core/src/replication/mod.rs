//! Asking the mesh who has a file, and ordering it to keep or to drop one.
//!
//! A [`MeshQuery`] is flooded, perhaps with an [`Order`]. Each router carries out the order if it
//! trusts it, and sends a [`Report`] back. The node bounds and forwards these messages, and the
//! host answers them, because only the host knows which items belong to a URL.

pub(crate) mod exchange;
mod message;
mod order;
mod shares;

pub(crate) use exchange::Exchange;
pub use message::{
    Assignment, Bulletin, Envelope, Hosts, MeshQuery, ReplicationMessage, Report, StoredCopy, Topic,
};
pub use order::{ContentId, Instruction, Order};
pub use shares::{COPIES, Member, assign};
