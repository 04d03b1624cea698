//! Maps in the shape of a community mesh, so that a scheme can be tried on some that it was not
//! tuned on.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

/// The share of the routers behind others that hear a second router of their cloud.
const MESHED: f64 = 0.5;

/// A backbone of hubs. Each neighbour of a hub may have a cloud of more routers behind it.
#[derive(Clone, Copy, Debug, clap::Args)]
#[non_exhaustive]
pub struct Community {
    /// Hubs, each linked to an earlier one
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=50))]
    pub hubs: u8,
    /// The other routers that each hub is linked to
    #[arg(long, value_name = "N", default_value_t = 80, value_parser = clap::value_parser!(u8).range(1..))]
    pub neighbours: u8,
    /// Routers that reach a hub only through others
    #[arg(long, value_name = "N", default_value_t = 160, value_parser = clap::value_parser!(u16).range(..=10_000))]
    pub behind: u16,
    /// The hubs' links are tunnels or cables, and not radio links
    #[arg(long)]
    pub tunnels: bool,
    /// The same seed gives the same map
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

impl Community {
    /// As `--topology` reads it. No link loses a frame.
    pub fn map(&self) -> Value {
        let (mut rng, hubs) = (SmallRng::seed_from_u64(self.seed), usize::from(self.hubs));
        let link = |a: usize, b: usize, wired: bool| json!({ "source": a, "target": b, "type": if wired { "vpn" } else { "wifi" } });
        let mut links: Vec<_> =
            (1..hubs).map(|hub| link(rng.random_range(0..hub), hub, self.tunnels)).collect();
        let first_behind = hubs * (1 + usize::from(self.neighbours));
        links.extend((hubs..first_behind).map(|router| link(router % hubs, router, self.tunnels)));

        // Each router's cloud, by its router that has the link to a hub.
        let mut clouds: Vec<_> = (0..first_behind).collect();
        for router in first_behind..first_behind + usize::from(self.behind) {
            let parent = rng.random_range(hubs..router);
            links.push(link(parent, router, false));
            let other =
                (hubs..router).rfind(|&other| other != parent && clouds[other] == clouds[parent]);
            links.extend(
                other.filter(|_| rng.random_bool(MESHED)).map(|other| link(other, router, false)),
            );
            clouds.push(clouds[parent]);
        }
        json!({ "links": links })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Topology;

    #[test]
    fn a_map_is_in_one_piece_and_only_its_hubs_have_many_neighbours() {
        for seed in 0..5 {
            let community = Community { hubs: 3, neighbours: 80, behind: 100, tunnels: true, seed };
            let map = Topology::parse(&community.map().to_string()).unwrap();
            assert_eq!((map.names.list.len(), map.outliers().len()), (343, 0));
            let links = |node| map.links.iter().filter(|link| link.ends.contains(&node)).count();
            assert_eq!((0..343).filter(|&node| links(node) > 80).count(), 3);
        }
    }
}
