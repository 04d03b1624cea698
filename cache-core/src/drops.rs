//! Why messages were dropped, with enough of the last one to tell the operator what to mend.

use cache_common::{Addr, Time};

use crate::{Counter, named_enum};

named_enum! {
    /// Why a message or a connection was dropped.
    #[non_exhaustive]
    pub enum DropCause {
        /// It came by an interface that is not part of the mesh.
        NotMeshInterface => "not_mesh_interface",
        /// It is from or for an address that may not ask.
        NotAllowed => "not_allowed",
        /// Its sender is known by one of this router's own addresses.
        SharedAddress => "shared_address",
        /// It was meant for a neighbour, but has crossed a router.
        NotNeighbour => "not_neighbour",
        /// It is a request that has crossed too many links.
        HopLimit => "hop_limit",
        /// Its sender floods too often.
        FloodLimit => "flood_limit",
        /// It does not parse.
        Malformed => "malformed",
        /// Its item does not match its id or digest.
        Corrupt => "corrupt",
        /// Its item has no trusted signature.
        Untrusted => "untrusted",
        /// Too many fetches or connections are open.
        Busy => "busy",
        /// There is no route to send it by.
        NoRoute => "no_route",
        /// This router's firewall did not let it leave.
        Firewall => "firewall",
        /// The interface had no room for it.
        SendQueueFull => "send_queue_full",
        /// The socket had no room for it.
        ReceiveQueueFull => "receive_queue_full",
        /// An eBPF program could not rewrite it.
        RewriteFailed => "rewrite_failed",
    }
}

impl DropCause {
    /// The wider counter that includes it.
    pub(crate) fn counter(self) -> Option<Counter> {
        match self {
            Self::NotMeshInterface | Self::NotAllowed | Self::NotNeighbour => Some(Counter::Denied),
            Self::HopLimit => Some(Counter::Duplicates),
            Self::FloodLimit => Some(Counter::RateLimited),
            Self::Malformed => Some(Counter::Malformed),
            Self::Corrupt => Some(Counter::Corrupt),
            Self::Untrusted => Some(Counter::Forged),
            Self::Busy => Some(Counter::Busy),
            _ => None,
        }
    }
}

/// The drops of one cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drops {
    /// How many there have been.
    pub count: u64,
    /// When the last one was.
    pub at: Time,
    /// The address at fault in it, or [`Addr::NONE`].
    pub addr: Addr,
    /// Its interface, where that is the fault.
    pub link: Option<u32>,
}
