//! What the papers claim, and the runs that check each claim.

use anyhow::Result;
use cache_core::schemes::SchemeName::{self, *};

use super::runs::Runs;
use crate::Metric::{self, Bytes, Delay, Hops, Messages, Redirections, Server, Success};
use crate::statistics::Estimate;
use Check::{Above, Below, Value};

/// A variant, as [`Runs::rows`] takes it, and a scheme.
type Side = (&'static str, SchemeName);

enum Check {
    /// By how many percent the first is below the second.
    Below(Metric, Side, Side),
    /// By how many points the first is above the second.
    Above(Metric, Side, Side),
    Value(Metric, Side),
}

const COOP: &str = "coop-2005";
const COOP_SMALL: &str = "coop-2005, items.size=100";
const THESIS: &str = "coop-thesis";
const THESIS_1: &str = "coop-thesis, coop.radius=1";
const ZONE: &str = "zone";
const CLIR: &str = "clir";
const TESTBED: &str = "zhao-cao-testbed";
const TESTBED_ASYMMETRIC: Side = ("zhao-cao-testbed, delivery=asymmetric", CacheData);
const TESTBED_SYMMETRIC: Side = ("zhao-cao-testbed, delivery=symmetric", CacheData);
const ASYMMETRIC: Side = ("zhao-cao, delivery=asymmetric", CacheData);
const SYMMETRIC: Side = ("zhao-cao, delivery=symmetric", CacheData);
const MESH: &str = "zhao-cao, radio.channels=per-link, radio.bandwidth=5M";
const MESH_ASYMMETRIC: Side =
    ("zhao-cao, radio.channels=per-link, radio.bandwidth=5M, delivery=asymmetric", CacheData);
const MESH_SYMMETRIC: Side =
    ("zhao-cao, radio.channels=per-link, radio.bandwidth=5M, delivery=symmetric", CacheData);

/// What is compared, what the paper found, and how to measure it.
#[rustfmt::skip]
const CLAIMS: &[(&str, &str, Check)] = &[
    ("COOP 2005: delay below SimpleCache", "15-26%", Below(Delay, (COOP, Coop), (COOP, Simple))),
    ("the same with items of 100 bytes", "15-26%", Below(Delay, (COOP_SMALL, Coop), (COOP_SMALL, Simple))),
    ("success above SimpleCache", "above 0", Above(Success, (COOP, Coop), (COOP, Simple))),
    ("Thesis, radius 2: server requests below SimpleCache", "43-49%", Below(Server, (THESIS, Coop), (THESIS, Simple))),
    ("hops below SimpleCache", "50-58%", Below(Hops, (THESIS, Coop), (THESIS, Simple))),
    ("server requests below hop-by-hop", "25-36%", Below(Server, (THESIS, Coop), (THESIS, HopByHop))),
    ("hops below hop-by-hop", "39-48%", Below(Hops, (THESIS, Coop), (THESIS, HopByHop))),
    ("radius 1: messages below hop-by-hop", "about 0", Below(Messages, (THESIS_1, Coop), (THESIS, HopByHop))),
    ("IXP/DPIP: DPIP's server share below IXP's", "above 0", Below(Server, (ZONE, Dpip), (ZONE, Ixp))),
    ("IXP's below HybridCache's", "above 0", Below(Server, (ZONE, Ixp), (ZONE, Hybrid))),
    ("IXP's success above HybridCache's", "above 0", Above(Success, (ZONE, Ixp), (ZONE, Hybrid))),
    ("DPIP's success above HybridCache's", "above 0", Above(Success, (ZONE, Dpip), (ZONE, Hybrid))),
    ("Zhao-Cao, testbed: asymmetric delay below SimpleCache", "20-23%", Below(Delay, TESTBED_ASYMMETRIC, (TESTBED, Simple))),
    ("symmetric delay below SimpleCache", "12-18%", Below(Delay, TESTBED_SYMMETRIC, (TESTBED, Simple))),
    ("100 nodes: asymmetric delay below symmetric", "10-25%", Below(Delay, ASYMMETRIC, SYMMETRIC)),
    ("5 Mbit/s, a channel a link: asymmetric traffic below SimpleCache", "30-50%", Below(Bytes, MESH_ASYMMETRIC, (MESH, Simple))),
    ("there, symmetric delay below SimpleCache", "can be under 0", Below(Delay, MESH_SYMMETRIC, (MESH, Simple))),
    ("CLIR: its redirections that hit", "near 100%", Value(Redirections, (CLIR, Clir))),
    ("COOP's redirections that hit", "70-85%", Value(Redirections, (CLIR, Coop))),
];

/// The others of the seven schemes in CLIR's paper.
const CLIRS_RIVALS: [SchemeName; 6] = [None, MobEye, SimpleSearch, Coop, Dpip, Hybrid];

impl Check {
    fn measure(&self, runs: &mut Runs) -> Result<String> {
        let mut paired = |metric, a: Side, b: Side, compare: fn(f64, f64) -> f64| -> Result<_> {
            let (a, b) = (runs.row(a.0, a.1)?, runs.row(b.0, b.1)?);
            let pairs = a.samples(metric).zip(b.samples(metric));
            Ok(Estimate::of(pairs.map(|(a, b)| 100.0 * compare(a, b))))
        };
        Ok(match *self {
            Below(metric, a, b) => format!("{:.0}%", paired(metric, a, b, |a, b| 1.0 - a / b)?),
            Above(metric, a, b) => format!("{:.2} points", paired(metric, a, b, |a, b| a - b)?),
            Value(metric, side) => format!("{:.0}%", paired(metric, side, side, |a, _| a)?),
        })
    }
}

pub(crate) fn check(runs: &mut Runs) -> Result<Vec<Vec<String>>> {
    let mut cells = vec![["Claim", "Paper", "Here"].map(String::from).to_vec()];
    for (what, paper, check) in CLAIMS {
        cells.push(vec![(*what).to_owned(), (*paper).to_owned(), check.measure(runs)?]);
    }
    let rivals = runs.rows(CLIR, &CLIRS_RIVALS, super::runs::SEEDS)?;
    for (what, metric) in [("delay", Delay), ("traffic", Bytes)] {
        let means = rivals.iter().map(|row| (row.estimate(metric).mean, row.scheme));
        let (_, best) = means.fold((f64::INFINITY, None), |a, b| if b.0 < a.0 { b } else { a });
        let measured = Below(metric, (CLIR, Clir), (CLIR, best)).measure(runs)?;
        let what = format!("CLIR's {what} below the best of the other six, `{best}`");
        cells.push(vec![what, "above 0".to_owned(), measured]);
    }
    Ok(cells)
}
