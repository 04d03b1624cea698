//! Large files on routers in whose caches they do not fit, counted in bytes on the wire.

mod items_in_use;
mod rollout;
mod small_range;

use anyhow::Result;
use cache_lab::Topology;
use clap::ValueEnum;

pub use self::rollout::Order;
use self::rollout::Rollout;
use super::figures::{Samples, Target, heading, row};

const MB: u64 = 1_000_000;
const RATE: &str = "40mbit";

#[derive(clap::Args)]
#[group(id = "firmware")]
#[command(next_help_heading = "Options of firmware")]
pub struct Options {
    /// Run only these cases, and without their comparison with no cache
    #[arg(long = "case", value_name = "CASE", value_delimiter = ',')]
    cases: Vec<Case>,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Case {
    /// A 4 by 3 grid with the gateway in a corner, `--memory 8M`, and 10 MB
    Grid,
    /// That grid, asking in random order
    Shuffled,
    /// A chain of 12
    Chain,
    /// A binary tree of 12
    Tree,
    /// A 6 by 2 grid
    #[value(name = "grid-6x2")]
    Grid6x2,
    /// A 5 by 4 grid
    #[value(name = "grid-5x4")]
    Grid5x4,
    /// The first grid with `--memory 16M`
    #[value(name = "memory-16m")]
    Memory16M,
    /// The first grid with 6 MB
    #[value(name = "image-6mb")]
    Image6Mb,
    /// The first grid with 24 MB
    #[value(name = "image-24mb")]
    Image24Mb,
    /// 16 KB from the middle of 100 GB
    Range,
    /// 100 items in use, after one download of 9 MB
    Items,
}

impl Case {
    fn rollout(self) -> Option<Rollout> {
        let grid = Rollout {
            shape: || Topology::grid(4, 3),
            memory_mb: 8,
            image: 10 * MB,
            shuffled: false,
        };
        Some(match self {
            Self::Grid => grid,
            Self::Shuffled => Rollout { shuffled: true, ..grid },
            Self::Chain => Rollout { shape: || Topology::chain(12), ..grid },
            Self::Tree => Rollout { shape: || binary_tree(12), ..grid },
            Self::Grid6x2 => Rollout { shape: || Topology::grid(6, 2), ..grid },
            Self::Grid5x4 => Rollout { shape: || Topology::grid(5, 4), ..grid },
            Self::Memory16M => Rollout { memory_mb: 16, ..grid },
            Self::Image6Mb => Rollout { image: 6 * MB, ..grid },
            Self::Image24Mb => Rollout { image: 24 * MB, ..grid },
            Self::Range | Self::Items => return None,
        })
    }

    fn name(self) -> String {
        self.to_possible_value().expect("no case is hidden").get_name().to_owned()
    }
}

fn binary_tree(routers: usize) -> Topology {
    Topology::graph(routers, &(2..=routers).map(|child| (child / 2, child)).collect::<Vec<_>>())
}

/// A figure that has a target.
struct Finding(&'static str, f64, Target);

pub fn run(all: &super::Options) -> Result<()> {
    let (options, args) = (&all.firmware, &all.daemon_args);
    let everything = options.cases.is_empty();
    let cases = if everything { Case::value_variants() } else { &options.cases };
    let mut findings = Vec::new();
    if cases.iter().any(|case| case.rollout().is_some()) {
        rollout::print_heading();
    }
    for &case in cases {
        if let Some(rollout) = case.rollout() {
            let outcome = rollout.measure(all.order, everything, args)?;
            outcome.print_row(&case.name());
            if case == Case::Grid {
                findings.extend(outcome.findings());
            }
        } else if case == Case::Range {
            findings.extend(small_range::measure(args));
        } else {
            findings.push(items_in_use::measure(args));
        }
    }
    if !findings.is_empty() {
        heading(&["Measure", "Figure", "Target"]);
    }
    for Finding(name, figure, target) in findings {
        let samples = Samples::from_iter([figure]);
        row(name, &[&samples, &target.judge(&samples)]);
    }
    Ok(())
}
