//! Nodes joined under virtual time: the papers' worked examples, and what must hold on any mesh.

mod auto;
mod clir;
mod compat;
mod coop;
mod decoder;
mod delivery;
mod hedges;
mod mesh;
mod outages;
mod pieces;
mod probes;
mod properties;
mod replacement;
mod replication;
mod servers;
mod wire;
mod zhao_cao;
mod zones;
