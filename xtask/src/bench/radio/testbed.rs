//! Zhao and Cao's experiment: N4 and N5 fetch N1's hundred files over one 2 Mbit/s channel.
//!
//! The paper gives neither the number of requests nor the caches' size. Here each client fetches
//! each file once, in an order of its own, so that no request is a local hit.

use anyhow::Result;
use cache_lab::{Field, Rate};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::side_by_side;
use super::simulated::{self, Ask};
use super::site::{Site, until_valid};
use crate::bench::Options;
use crate::bench::figures::Target::AtLeast;
use crate::bench::figures::{Samples, heading, row};

const FILES: usize = 100;
const SIZES: [(&str, usize); 5] =
    [("0.9 KB", 922), ("1.3 KB", 1331), ("1.9 KB", 1946), ("3.2 KB", 3277), ("6.4 KB", 6554)];

const SCHEMES: [(&str, &str); 4] = [
    ("SimpleCache", "--scheme simple"),
    ("symmetric", "--scheme cache-data --set cache-data.requests=1 --delivery symmetric"),
    ("asymmetric", "--scheme cache-data --set cache-data.requests=1 --delivery asymmetric"),
    ("default", ""),
];

/// The paper's Table 1, for the first three schemes, in milliseconds.
const PAPER_DELAY: [[f64; 5]; 3] = [
    [28.56, 31.19, 42.12, 60.64, 118.26],
    [24.87, 27.13, 36.97, 49.30, 102.38],
    [22.56, 24.21, 32.36, 46.09, 93.70],
];

/// The mean delay in milliseconds, on ns-3 and in cache-sim.
type Delays = [f64; 2];

pub fn run(options: &Options) -> Result<()> {
    let rounds = (0..options.slow_rounds()).map(|seed| {
        side_by_side(&SCHEMES, |(_, args)| until_valid(|| experiment(args, &asks(seed))))
    });
    let rounds: Vec<Vec<Vec<Delays>>> = rounds.collect::<Result<_>>()?;
    let samples = |scheme: usize, size: usize, source: usize| -> Samples {
        rounds.iter().map(|round| round[scheme][size][source]).collect()
    };
    let labels = SIZES.map(|(label, _)| label);
    let line = |name: &str, cell: &dyn Fn(usize) -> String| {
        let cells: [String; 5] = std::array::from_fn(cell);
        row(name, &cells.each_ref().map(|cell| cell as _));
    };

    heading(&[&["Mean delay in ms: on ns-3; in cache-sim; in the paper"][..], &labels].concat());
    for (scheme, (name, _)) in SCHEMES.iter().enumerate() {
        line(name, &|size| {
            let measured = [0, 1].map(|source| samples(scheme, size, source).median());
            let all = measured.into_iter().chain(PAPER_DELAY.get(scheme).map(|paper| paper[size]));
            all.map(|delay| format!("{delay:.1}")).collect::<Vec<_>>().join("; ")
        });
    }
    for (rival, target) in [(0, AtLeast(20.0)), (1, AtLeast(0.0))] {
        line(&format!("asymmetric, % below {}", SCHEMES[rival].0), &|size| {
            let below = |ours, theirs| 100.0 * (1.0 - ours / theirs);
            let saved = samples(2, size, 0).combine(&samples(rival, size, 0), below);
            format!("{:.1} {}", saved.median(), target.judge(&saved))
        });
    }
    Ok(())
}

/// The two take turns. The times are for cache-sim, and so far apart that no requests overlap.
fn asks(seed: u8) -> Vec<Ask> {
    let mut rng = StdRng::seed_from_u64(seed.into());
    let orders = [(); 2].map(|()| {
        let mut order: Vec<_> = (0..FILES).collect();
        order.shuffle(&mut rng);
        order
    });
    let ask = |turn: usize| Ask {
        seconds: 0.3 * turn as f64,
        router: 4 + turn % 2,
        item: orders[turn % 2][turn / 2],
    };
    (0..2 * FILES).map(ask).collect()
}

/// The figures for each size.
fn experiment(args: &str, asks: &[Ask]) -> Result<Vec<Delays>> {
    let places = [(0.0, 30.0), (40.0, 30.0), (80.0, 30.0), (110.0, 0.0), (110.0, 60.0)];
    let field = Field::still(Rate::B2, places);
    let site = Site::new(field.clone());
    let way = site.daemons(args);
    let one_size = |&(_, len): &(&str, usize)| {
        let publish = |number| site.origin.publish(&format!("/{len}/{number}"), len, 3600);
        let files: Vec<_> = (0..FILES).map(publish).collect();
        let fetch = |ask: &Ask| site.fetch(&way, ask.router, &files[ask.item]);
        let (seconds, _) = site.cost(|| asks.iter().map(fetch).sum::<Result<f64>>())?;
        Ok([
            1e3 * seconds / asks.len() as f64,
            simulated::run(&field, asks, len, args, &[])?.delay_ms,
        ])
    };
    SIZES.iter().map(one_size).collect()
}
