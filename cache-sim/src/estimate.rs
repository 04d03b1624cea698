//! A buyer's question: on this map, with this uplink and this memory, what does the cache save, and
//! where should the gateway stand?

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use cache_core::SchemeName;
use cache_core::quantity::Size;
use rayon::prelude::*;

use crate::terrain::Terrain;
use crate::{Inputs, Scenario};

/// How many of the best-connected routers are tried as the gateway.
const CANDIDATES: usize = 3;

/// What one run took.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// Of bodies.
    pub uplink_bytes: u64,
    /// Of every packet on every link.
    pub mesh_bytes: u64,
    /// The seconds that all clients together waited for what they got.
    pub waiting_s: f64,
    /// How many requests were made.
    pub requests: usize,
    /// How many of them failed.
    pub failed: usize,
}

/// The figures for one place of the gateway.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Estimate {
    /// Its name in the map.
    pub gateway: String,
    /// With no cache.
    pub without: Cost,
    /// With the scenario's scheme.
    pub with: Cost,
}

/// Gives every router, the gateway too, the store that a daemon with this `--memory` has.
pub fn set_memory(scenario: &mut Scenario, memory: Size) -> Result<()> {
    ensure!(memory.0 >= 1 << 20, "--memory is {memory}, and must be at least 1M");
    // A quarter is for the kernel's maps, and a sixth for transfers.
    let store = memory.0 - memory.0 / 4 - (memory.0 / 6).min(4 << 20);
    (scenario.cache_items, scenario.cache_size, scenario.cache_servers) = (0, store, true);
    Ok(())
}

/// For the scenario's own servers, or else for each candidate. The best for the clients is first.
pub fn run(scenario: &Scenario, inputs: &Inputs, seed: u64) -> Result<Vec<Estimate>> {
    let mut choices = vec![scenario.servers.clone()];
    if scenario.servers.is_empty() {
        let terrain = Terrain::new(scenario, inputs, seed, 1.0)?;
        let mut nodes = Vec::from_iter(0..terrain.len());
        nodes.sort_by_key(|&node| Reverse(terrain.links[node].len()));
        nodes.truncate(CANDIDATES);
        choices = nodes.into_iter().map(|node| vec![terrain.names.list[node].clone()]).collect();
    }
    let cost = |servers: &[String], scheme| {
        let scenario = Scenario { servers: servers.into(), scheme, ..scenario.clone() };
        let (outcome, moved) = crate::engine::simulate(&scenario, inputs, seed)?;
        let delays = || outcome.records.iter().filter_map(|it| Some(it.answer.as_ref()?.delay));
        anyhow::Ok(Cost {
            uplink_bytes: moved.uplink,
            mesh_bytes: moved.mesh,
            waiting_s: delays().map(|it| it.as_secs_f64()).sum(),
            requests: outcome.records.len(),
            failed: outcome.records.len() - delays().count(),
        })
    };
    let all = choices.par_iter().map(|servers| {
        let (without, with) =
            rayon::join(|| cost(servers, SchemeName::None), || cost(servers, scenario.scheme));
        Ok(Estimate { gateway: servers.join(", "), without: without?, with: with? })
    });
    let mut all: Vec<_> = all.collect::<Result<_>>()?;
    all.sort_by_key(|it| (it.with.failed, (it.with.waiting_s * 1e3) as u64));
    Ok(all)
}
