//! How routers find each other, their servers and their copies: hellos, announcements, probes and
//! searches, and the bounds on every flood.

pub(crate) mod address;
mod beacon;
pub(crate) mod floods;
pub(crate) mod links;
mod messages;
mod probes;
mod reverse_paths;

use cache_common::Time;

use address::AddressChoice;
use beacon::Beacon;
use links::Links;

pub(crate) use address::{AddressCandidates, AddressFault};
pub(crate) use floods::{Flooded, Floods, MAX_RADIUS};
pub(crate) use links::LinkPeers;
pub(crate) use reverse_paths::ReversePaths;

pub(crate) struct Discovery {
    pub floods: Floods,
    pub beacon: Beacon,
    pub paths: ReversePaths,
    pub links: Links,
    address: AddressChoice,
    probe_due: Option<Time>,
}

impl Discovery {
    pub(crate) fn new() -> Self {
        Self {
            floods: Floods::new(),
            beacon: Beacon::default(),
            paths: ReversePaths::new(),
            links: Links::new(),
            address: AddressChoice::default(),
            probe_due: None,
        }
    }
}
