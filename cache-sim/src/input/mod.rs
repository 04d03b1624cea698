//! The files that a scenario can name. A bad one is refused with its line and the cause.

mod movement;
pub(crate) mod text;
mod topology;
mod trace;

use std::path::Path;

use anyhow::{Context, Result, anyhow};

use crate::Scenario;
use crate::mobility::Track;
use crate::scenario::value::share;
pub(crate) use topology::Topology;
pub(crate) use trace::Trace;

/// A scenario's files, read once for any number of runs.
#[derive(Default)]
pub struct Inputs {
    pub(crate) topology: Option<Topology>,
    pub(crate) movement: Option<Vec<Track>>,
    pub(crate) trace: Option<Trace>,
    pub(crate) shared: Option<f64>,
    /// Bits a second from each server's origin. With none, that takes no time.
    pub(crate) uplink: Option<f64>,
}

impl Inputs {
    /// Reads the files that `scenario` names.
    pub fn read(scenario: &Scenario) -> Result<Self> {
        Ok(Self {
            topology: read(scenario.topology.as_deref(), Topology::parse)?,
            movement: read(scenario.movement.as_deref(), movement::parse)?,
            trace: read(scenario.trace.as_deref(), Trace::parse)?,
            shared: None,
            uplink: None,
        })
    }

    /// Gives all large files the same bytes in this last part of each, such as "60%" or "0.6".
    pub fn share_content(&mut self, part: &str) -> Result<()> {
        let invalid = |reason| anyhow!("`{part}` will not do for the shared part: {reason}");
        self.shared = Some(share(part).map_err(invalid)?);
        Ok(())
    }

    /// Gives each server an uplink of this speed, such as "10M" or "512 kbit/s".
    pub fn limit_uplink(&mut self, speed: &str) -> Result<()> {
        let invalid = |reason| anyhow!("`{speed}` will not do for the uplink's speed: {reason}");
        self.uplink = Some(crate::scenario::value::rate(speed.trim()).map_err(invalid)?);
        Ok(())
    }

    /// The names of the nodes that are the servers of `scenario`.
    pub fn servers(&self, scenario: &Scenario, seed: u64) -> Result<Vec<String>> {
        let terrain = crate::terrain::Terrain::new(scenario, self, seed, 1.0)?;
        Ok(terrain.servers.iter().map(|&node| terrain.names.list[node].clone()).collect())
    }

    /// What is valid, but may be a slip: a misspelt id makes a node of its own, and a misspelt type
    /// makes a radio link a wire.
    pub fn warning(&self) -> Option<String> {
        let topology = self.topology.as_ref()?;
        let (outliers, mut warnings) = (topology.outliers(), Vec::new());
        warnings.extend(outliers.first().map(|first| format!(
            "the map is in pieces: {} of its nodes, such as `{first}`, have no path to the rest",
            outliers.len()
        )));
        let types = Vec::from_iter(topology.unknown_types.iter().map(|it| format!("`{it}`")));
        warnings.extend((!types.is_empty()).then(|| format!(
            "links of unknown type ({}) are taken for wires: write `wifi` for a radio, or `wired`",
            types.join(", ")
        )));
        (!warnings.is_empty()).then(|| warnings.join("; "))
    }
}

fn read<T>(file: Option<&Path>, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    file.map(|file| parse(&text::read(file)?).with_context(|| file.display().to_string()))
        .transpose()
}

/// Numbers names in the order in which they first appear.
#[derive(Default)]
pub(crate) struct Names {
    pub list: Vec<String>,
    numbers: foldhash::HashMap<String, usize>,
}

impl Names {
    pub(crate) fn number(&mut self, name: &str) -> usize {
        self.find(name).unwrap_or_else(|| {
            self.numbers.insert(name.to_owned(), self.list.len());
            self.list.push(name.to_owned());
            self.list.len() - 1
        })
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.numbers.get(name).copied()
    }
}
