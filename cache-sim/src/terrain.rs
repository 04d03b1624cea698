//! Who can hear whom: from positions, or from a topology file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use anyhow::{Result, anyhow, ensure};
use cache_core::Hops;

use crate::input::{Names, Topology};
use crate::mobility::Track;
use crate::scenario::{Channels, Point};
use crate::{Chance, Inputs, NodeId, Scenario};

/// Nodes that stand still are placed this many times at most, until all are connected.
const PLACEMENTS: usize = 1000;

/// Each node's next hop towards one destination, and its distance.
pub(crate) type Tree = Vec<Option<(u32, Hops)>>;

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub to: NodeId,
    /// The same for both directions, and below [`Terrain::channels`].
    pub channel: usize,
    /// The share of frames that arrive.
    pub quality: f32,
    /// Expected transmissions, which is what mesh routing minimises.
    pub cost: f32,
    pub wired: bool,
}

#[derive(Default)]
pub(crate) struct Terrain {
    pub names: Names,
    /// Each node's links, in order of their far ends.
    pub links: Vec<Vec<Link>>,
    /// Those whose shared channel a node's frame keeps busy, itself included.
    pub earshot: Vec<Vec<NodeId>>,
    pub channels: usize,
    pub servers: Vec<NodeId>,
    pub clients: Vec<NodeId>,
    /// Empty for a topology file.
    pub positions: Vec<Point>,
    tracks: Vec<Track>,
}

impl Terrain {
    pub(crate) fn new(scenario: &Scenario, inputs: &Inputs, seed: u64, end: f64) -> Result<Self> {
        let mut terrain = match (&inputs.topology, &inputs.movement) {
            (Some(topology), _) => Self::mapped(scenario, topology),
            (None, Some(tracks)) => Self::tracked(scenario, tracks.clone()),
            (None, None) => Self::scattered(scenario, seed, end),
        };
        terrain.servers = terrain.named(&scenario.servers, "servers")?;
        if terrain.servers.is_empty() {
            let hub = (0..terrain.len()).rev().max_by_key(|&node| terrain.links[node].len());
            terrain.servers.push(hub.filter(|_| inputs.topology.is_some()).unwrap_or(0));
        }
        terrain.clients = terrain.named(&scenario.clients, "clients")?;
        if terrain.clients.is_empty() {
            let others = (0..terrain.len()).filter(|node| !terrain.servers.contains(node));
            terrain.clients = others.collect();
        }
        ensure!(!terrain.clients.is_empty(), "every node is a server, so none makes requests");
        Ok(terrain)
    }

    fn named(&self, names: &[String], key: &str) -> Result<Vec<NodeId>> {
        let unknown = |name| anyhow!("`{key}` names `{name}`, and there is no such node");
        names.iter().map(|name| self.names.find(name).ok_or_else(|| unknown(name))).collect()
    }

    fn blank(names: impl Iterator<Item = String>) -> Self {
        let mut terrain = Self::default();
        names.for_each(|name| _ = terrain.names.number(&name));
        terrain.links = vec![Vec::new(); terrain.names.list.len()];
        terrain.earshot = vec![Vec::new(); terrain.len()];
        terrain
    }

    fn mapped(scenario: &Scenario, topology: &Topology) -> Self {
        let mut terrain = Self::blank(topology.names.list.iter().cloned());
        terrain.channels = topology.links.len();
        for (channel, link) in topology.links.iter().enumerate() {
            let cost = 1.0 / (link.quality[0] * link.quality[1]) as f32;
            for side in [0, 1] {
                let (to, wired) = (link.ends[1 - side], link.wired);
                let quality = (link.quality[side] * (1.0 - scenario.loss)) as f32;
                terrain.links[link.ends[side]].push(Link { to, channel, quality, cost, wired });
            }
        }
        terrain.links.iter_mut().for_each(|links| links.sort_by_key(|link| link.to));
        if scenario.channels == Channels::Shared {
            terrain.earshot = (0..terrain.len()).map(|node| terrain.two_radio_hops(node)).collect();
        }
        terrain
    }

    /// A map has no distances, so interference is taken to reach twice as far as reception.
    fn two_radio_hops(&self, node: NodeId) -> Vec<NodeId> {
        let radio = |node: NodeId| self.links[node].iter().filter(|it| !it.wired).map(|it| it.to);
        let mut near: Vec<_> = radio(node).flat_map(radio).chain(radio(node)).collect();
        near.push(node);
        near.sort_unstable();
        near.dedup();
        near
    }

    fn tracked(scenario: &Scenario, tracks: Vec<Track>) -> Self {
        let blank = Self::blank((0..tracks.len()).map(|node| node.to_string()));
        let mut terrain = Self { channels: tracks.len().pow(2), tracks, ..blank };
        terrain.move_to(scenario, 0.0);
        terrain
    }

    fn scattered(scenario: &Scenario, seed: u64, end: f64) -> Self {
        let place = |attempt| {
            let mut rng = Chance::Movement.of(seed, attempt);
            let track = |node| match scenario.places.get(node) {
                Some(&place) => Track::still(place),
                None => Track::random(scenario, end, &mut rng),
            };
            Self::tracked(scenario, (0..scenario.nodes).map(track).collect())
        };
        let mut placements = (0..PLACEMENTS).map(place);
        placements.find(|it| it.moves() || it.is_connected()).unwrap_or_else(|| place(0))
    }

    fn is_connected(&self) -> bool {
        let (mut seen, mut open) = (vec![false; self.len()], vec![0]);
        while let Some(node) = open.pop() {
            if !std::mem::replace(&mut seen[node], true) {
                open.extend(self.links[node].iter().map(|link| link.to));
            }
        }
        !seen.contains(&false)
    }

    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    pub(crate) fn moves(&self) -> bool {
        self.tracks.iter().any(Track::moves)
    }

    pub(crate) fn link(&self, from: NodeId, to: NodeId) -> Option<&Link> {
        let links = &self.links[from];
        links.binary_search_by_key(&to, |link| link.to).ok().map(|at| &links[at])
    }

    /// Dijkstra's algorithm. Costs are positive, so their bits order them.
    pub(crate) fn cheapest_paths(&self, root: NodeId) -> Tree {
        let (mut tree, mut costs) = (vec![None; self.len()], vec![f32::INFINITY; self.len()]);
        let mut open = BinaryHeap::from([Reverse((0, root, Hops(0)))]);
        (tree[root], costs[root]) = (Some((root as u32, Hops(0))), 0.0);
        while let Some(Reverse((bits, node, hops))) = open.pop() {
            if bits > costs[node].to_bits() {
                continue;
            }
            for link in &self.links[node] {
                let (cost, hops) = (costs[node] + link.cost, hops + Hops(1));
                if cost < costs[link.to] {
                    (tree[link.to], costs[link.to]) = (Some((node as u32, hops)), cost);
                    open.push(Reverse((cost.to_bits(), link.to, hops)));
                }
            }
        }
        tree
    }

    /// One for each wire, and one radio.
    pub(crate) fn interfaces(&self, node: NodeId) -> usize {
        let wires = self.links[node].iter().filter(|link| link.wired).count();
        wires + usize::from(wires < self.links[node].len())
    }

    /// Works out the links anew for the positions at `time`.
    pub(crate) fn move_to(&mut self, scenario: &Scenario, time: f64) {
        self.positions = self.tracks.iter().map(|track| track.at(time)).collect();
        let (range, interference) = (scenario.range.powi(2), scenario.interference.powi(2));
        let (quality, nodes) = (1.0 - scenario.loss as f32, self.len());
        for (from, here) in self.positions.iter().enumerate() {
            let (links, earshot) = (&mut self.links[from], &mut self.earshot[from]);
            links.clear();
            earshot.clear();
            for (to, &there) in self.positions.iter().enumerate() {
                let distance = here.squared_distance(there);
                if distance <= interference {
                    earshot.push(to);
                }
                if distance <= range && to != from {
                    let channel = from.min(to) * nodes + from.max(to);
                    links.push(Link { to, channel, quality, cost: 1.0, wired: false });
                }
            }
        }
    }
}
