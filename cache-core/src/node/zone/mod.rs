//! Broadcasts: what routers say about themselves, their searches, and who hears them.

mod address;
mod beacon;
pub(crate) mod floods;
mod messages;
mod peers;
mod probes;
pub(crate) mod reverse_paths;
mod searches;
pub(crate) mod stock;

use cache_common::Time;

use address::AddressChoice;
use beacon::Beacon;
use floods::Floods;
use peers::Peers;
use reverse_paths::ReversePaths;
use stock::StockTraffic;

pub use address::{AddressCandidates, AddressFault, AddressFindings};
pub use peers::LinkPeers;

pub(crate) struct Broadcasts {
    floods: Floods,
    pub beacon: Beacon,
    pub paths: ReversePaths,
    pub peers: Peers,
    pub stock: StockTraffic,
    address: AddressChoice,
    probe_due: Option<Time>,
}

impl Broadcasts {
    pub(crate) fn new() -> Self {
        Self {
            floods: Floods::new(),
            beacon: Beacon::default(),
            paths: ReversePaths::new(),
            peers: Peers::new(),
            stock: StockTraffic::default(),
            address: AddressChoice::default(),
            probe_due: None,
        }
    }
}
