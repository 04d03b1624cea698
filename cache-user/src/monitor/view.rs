//! What `status --mesh` shows. These structs are the JSON, so their fields only ever grow.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::status::Uplink;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MeshView {
    /// The nearest first, and this one before all.
    pub routers: Vec<RouterView>,
    pub gateways: Vec<GatewayView>,
    /// The savings are the sum over the routers that have answered.
    pub uplink: Uplink,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct GatewayView {
    pub address: Option<IpAddr>,
    pub reachable: bool,
    pub uplink: Uplink,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct RouterView {
    /// `None` for this router, if it has no address in a mesh.
    pub address: Option<IpAddr>,
    pub reachable: bool,
    /// It runs a release that sends no summary.
    pub older: bool,
    pub hops: Option<u8>,
    pub last_seen_s: u64,
    /// Of one that has not answered, only the version and whether it is a gateway are known.
    #[serde(flatten)]
    pub summary: Summary,
}

/// What a router says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Summary {
    pub version: Option<String>,
    pub uptime_s: Option<u64>,
    pub gateway: bool,
    pub uplink: Uplink,
    pub store: Option<StoreSummary>,
    pub pins: Option<PinCounts>,
    /// The texts are cut short, and may be fewer.
    pub problem_count: usize,
    pub problems: Vec<String>,
    /// Each with the seconds since it was heard, the latest first.
    pub neighbours: Vec<(IpAddr, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoreSummary {
    pub items: usize,
    pub bytes: u64,
    pub limit: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct PinCounts {
    pub count: usize,
    pub held: usize,
    /// Set aside for pins and shares.
    pub bytes: u64,
}

#[derive(Default)]
pub(super) struct LastView {
    pub(super) view: RefCell<Option<(Rc<MeshView>, Instant)>>,
    pub asking: Mutex<()>,
}
