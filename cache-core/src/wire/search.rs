//! A request that is flooded to every router within a radius.

use bytes::Bytes;
use cache_common::wire::Header;
use cache_common::{Addr, Fingerprint, Hops};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::{WireError, take};

/// In its header, `OFFER_ONLY` asks holders for an offer in place of frames, and `RELAY` lays a
/// reverse path for the answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Search {
    /// What is searched for, and by whom.
    pub header: Header,
    /// It answers too, with an offer.
    pub server: Addr,
    /// DPIP: what the requester will drop to make room; zero for nothing.
    pub evicted: Fingerprint,
    /// How far it is flooded.
    pub radius: Hops,
    /// Tells a second search for one fetch from an echo of the first.
    pub attempt: u8,
    /// Zero.
    pub reserved: [u8; 2],
}

impl Search {
    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        take(&mut bytes)
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        Bytes::copy_from_slice(self.as_bytes())
    }
}
