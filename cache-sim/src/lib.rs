//! The daemon's own `cache-core`, and the kernel's own decision, under a simulated radio network.
//!
//! A [`Scenario`] says what to simulate, [`Inputs`] are the files it names, and [`run`] gives the
//! [`Outcome`] of one seed. The same three always give the same outcome.

#![warn(missing_docs, unreachable_pub)]

pub mod compare;
mod engine;
pub mod estimate;
pub mod formulas;
pub mod generate;
mod input;
mod item;
pub mod metrics;
mod mobility;
pub mod report;
pub mod reproduce;
pub mod rollout;
mod scenario;
mod statistics;
mod terrain;
mod workload;

pub use engine::run;
pub use input::Inputs;
pub use metrics::{Metric, Outcome};
pub use scenario::Scenario;

use rand::SeedableRng;
use rand::rngs::SmallRng;

/// A router's position in every table.
type NodeId = usize;

/// Each source of chance has a generator of its own, so that on one seed every scheme meets the
/// same movement, the same requests and the same lifetimes.
#[derive(Clone, Copy)]
enum Chance {
    Movement = 1,
    Items,
    Requests,
    Clients,
    Outages,
    Updates,
    Radio,
    Nodes,
}

impl Chance {
    /// The generator for the `index`th node or item.
    fn of(self, seed: u64, index: usize) -> SmallRng {
        let stream = (self as u64) << 32 | index as u64;
        SmallRng::seed_from_u64(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ stream)
    }
}
