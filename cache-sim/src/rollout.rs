//! A firmware roll-out: which router fetches which image, and what that cost in link crossings.

use cache_core::named_enum;
use foldhash::HashSet;
use rand::seq::SliceRandom;

use crate::metrics::Record;
use crate::terrain::Terrain;
use crate::{Chance, NodeId, Scenario};

/// Each client with its image, in the order in which they ask. The images are dealt out evenly.
pub(crate) fn requests(scenario: &Scenario, terrain: &Terrain, seed: u64) -> Vec<(NodeId, usize)> {
    let mut clients = terrain.clients.clone();
    clients.shuffle(&mut Chance::Clients.of(seed, 0));
    clients.into_iter().zip((0..scenario.images.len()).cycle()).collect()
}

named_enum! {
    /// A figure of a roll-out, by its name in JSON and CSV. The unit is the mean image asked for.
    pub enum Copies {
        /// Bytes of body that servers took from their origins.
        Uplink => "uplink_copies",
        /// Each image once.
        UplinkFloor => "uplink_floor_copies",
        /// Every packet on every link with its headers, but not the link's own retries.
        Mesh => "mesh_copies",
        /// One link for each router that got its image. It is also the uplink's load with no cache.
        MeshFloor => "mesh_floor_copies",
        /// Each image once on each link of the routes to its routers, as if caches had no limit.
        MeshTree => "mesh_tree_copies",
        /// Each router's image over all of its route.
        MeshUncached => "mesh_uncached_copies",
    }
}

impl Copies {
    /// Its heading in a table.
    pub const fn title(self) -> &'static str {
        match self {
            Self::Uplink => "Uplink, copies",
            Self::UplinkFloor => "Uplink floor",
            Self::Mesh => "Mesh links, copies",
            Self::MeshFloor => "Mesh floor",
            Self::MeshTree => "Multicast tree",
            Self::MeshUncached => "No cache",
        }
    }
}

/// Bytes moved after the warm-up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moved {
    pub uplink: u64,
    pub mesh: u64,
}

/// Every figure, in the order of [`Copies::ALL`]. The bounds count only the requests that were
/// answered, so that failures flatter no scheme.
pub(crate) fn copies(
    images: &[u64],
    terrain: &Terrain,
    records: &[Record],
    moved: Moved,
) -> [f64; Copies::ALL.len()] {
    let mut bytes = [0; Copies::ALL.len()];
    (bytes[Copies::Uplink as usize], bytes[Copies::Mesh as usize]) = (moved.uplink, moved.mesh);
    for (image, &size) in images.iter().enumerate() {
        let server = terrain.servers[image % terrain.servers.len()];
        let (routes, mut reached) = (terrain.cheapest_paths(server), HashSet::default());
        let mut add =
            |figure: Copies, copies: usize| bytes[figure as usize] += size * copies as u64;
        let served = || records.iter().filter(|it| it.item == image && it.answer.is_some());
        for record in served() {
            let next = |&node: &NodeId| routes[node].map(|(next, _)| next as NodeId);
            let route = std::iter::successors(Some(record.client), next);
            let route: Vec<_> = route.take_while(|&node| node != server).collect();
            add(Copies::MeshFloor, route.len().min(1));
            add(Copies::MeshUncached, route.len());
            reached.extend(route);
        }
        add(Copies::MeshTree, reached.len());
        add(Copies::UplinkFloor, served().count().min(1));
    }
    let asked: u64 = records.iter().map(|record| images[record.item]).sum();
    bytes.map(|bytes| bytes as f64 * records.len() as f64 / asked as f64)
}
