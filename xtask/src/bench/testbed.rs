//! Zhao and Cao's experiment: N4 and N5 fetch N1's hundred files over one 2 Mbit/s channel.
//!
//! The paper gives neither the number of requests nor the caches' size. Here each client fetches
//! each file once, in an order of its own, so that no request is a local hit.

use std::time::{Duration, Instant};

use anyhow::Result;
use cache_lab::{Mesh, Topology};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::figures::Target::AtLeast;
use super::figures::{Samples, heading, row};
use super::{Options, chart, cost};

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

/// Its Table 2: the cache layer's milliseconds for a request, and for a reply.
const PAPER_PROCESSING: [[f64; 5]; 2] =
    [[0.217, 0.218, 0.215, 0.217, 0.219], [1.483, 1.514, 1.836, 2.294, 3.132]];

/// Milliseconds: the mean delay, and N2's CPU time for each item that passed it.
type Figures = [f64; 2];

pub fn run(options: &Options) -> Result<()> {
    // The channel is the limit, so the schemes can run side by side, each on its own.
    let rounds = (0..options.slow_rounds()).map(|seed| {
        std::thread::scope(|scope| {
            let runs = SCHEMES.map(|(_, args)| scope.spawn(move || experiment(args, seed.into())));
            runs.into_iter().map(|run| run.join().expect("the lab failed")).collect()
        })
    });
    let rounds: Vec<Vec<Vec<Figures>>> = rounds.collect::<Result<_>>()?;
    let samples = |scheme: usize, size: usize, figure: usize| -> Samples {
        rounds.iter().map(|round| round[scheme][size][figure]).collect()
    };
    let labels = SIZES.map(|(label, _)| label);
    let line = |name: &str, cell: &dyn Fn(usize) -> String| {
        let cells: [String; 5] = std::array::from_fn(cell);
        row(name, &cells.each_ref().map(|cell| cell as _));
    };

    heading(&[&["Mean delay, ms"][..], &labels].concat());
    for (scheme, (name, _)) in SCHEMES.iter().enumerate() {
        line(name, &|size| format!("{:.1}", samples(scheme, size, 0).median()));
        if let Some(paper) = PAPER_DELAY.get(scheme) {
            line(&format!("{name}, in the paper"), &|size| format!("{:.1}", paper[size]));
        }
    }
    heading(&[&["Per cent below SimpleCache"][..], &labels].concat());
    for (scheme, target) in [(1, None), (2, Some(AtLeast(20.0))), (3, Some(AtLeast(30.0)))] {
        line(SCHEMES[scheme].0, &|size| {
            let below = |ours, simple| 100.0 * (1.0 - ours / simple);
            let saved = samples(scheme, size, 0).combine(&samples(0, size, 0), below);
            format!("{saved} {}", target.map(|target| target.judge(&saved)).unwrap_or_default())
        });
    }
    heading(&[&["A relay's CPU ms for a request and its reply"][..], &labels].concat());
    let [request, reply] = PAPER_PROCESSING;
    line("symmetric, in the paper", &|size| format!("{:.2}", request[size] + reply[size]));
    for scheme in [1, 2] {
        line(SCHEMES[scheme].0, &|size| format!("{:.2}", samples(scheme, size, 1).median()));
    }

    let delays = |scheme| (0..SIZES.len()).map(|size| samples(scheme, size, 0).median()).collect();
    let series: [_; 4] = std::array::from_fn(|scheme| (SCHEMES[scheme].0, delays(scheme)));
    let path = options.charts.join("testbed.svg");
    chart::bars(&path, "Five routers on one 2 Mbit/s channel", "mean delay, ms", &labels, &series)
}

/// The figures for each size.
fn experiment(args: &str, seed: u64) -> Result<Vec<Figures>> {
    let mesh = Mesh::start(Topology::testbed().shared_channel("2mbit").build(), args);
    let mut rng = StdRng::seed_from_u64(seed);
    let one_size = |&(_, len): &(&str, usize)| {
        let publish = |number| mesh.publish(&format!("/{len}/{number}"), len, 3600);
        let files: Vec<_> = (0..FILES).map(publish).collect();
        let orders = [4, 5].map(|client| {
            let mut order: Vec<_> = files.iter().collect();
            order.shuffle(&mut rng);
            (client, order)
        });
        let ((waited, passed), relay_cpu) = cost::of_process(mesh.daemon(2), || {
            let (mut waited, mut passed) = (Duration::ZERO, 0);
            for turn in 0..FILES {
                for (client, order) in &orders {
                    let start = Instant::now();
                    let answerer = mesh.fetch(*client, order[turn]);
                    waited += start.elapsed();
                    passed += u32::from(answerer.is(mesh.node(1)));
                }
            }
            Ok((waited, passed))
        })?;
        Ok([waited.as_secs_f64() * 1e3 / (2 * FILES) as f64, relay_cpu * 1e3 / f64::from(passed)])
    };
    SIZES.iter().map(one_size).collect()
}
