//! A file that no router has yet, over a chain, beside plain HTTP on the same chain.

use anyhow::Result;
use cache_lab::{Field, Rate, StaticFile};

use super::side_by_side;
use super::site::{Site, Way, until_valid};
use crate::bench::Options;
use crate::bench::figures::Target::AtMost;
use crate::bench::figures::{Samples, heading, row};

/// Each size, and how often it is fetched in a round.
const SIZES: [(&str, u64, usize); 4] =
    [("5 KB", 5_000, 15), ("50 KB", 50_000, 9), ("500 KB", 500_000, 3), ("5 MB", 5_000_000, 1)];
const HOPS: [usize; 4] = [1, 2, 3, 5];

pub fn run(options: &Options) -> Result<()> {
    let chains = side_by_side(&HOPS, |&hops| until_valid(|| chain(options, hops)))?;
    heading(
        &[
            &["A first fetch: plain HTTP's ms, and the cache's time over that"][..],
            &SIZES.map(|it| it.0),
        ]
        .concat(),
    );
    for (hops, sizes) in HOPS.iter().zip(chains) {
        let cells = sizes.map(|[plain, ours]| {
            let ratio = Samples::from_iter([ours.median() / plain.median()]);
            format!("{:.0}; {ratio} {}", 1e3 * plain.median(), AtMost(1.05).judge(&ratio))
        });
        row(format!("Hops: {hops}"), &cells.each_ref().map(|cell| cell as _));
    }
    Ok(())
}

/// For each size, the seconds of plain HTTP and of the cache, which take turns.
fn chain(options: &Options, hops: usize) -> Result<[[Samples; 2]; 4]> {
    let site = Site::new(Field::grid(Rate::Minstrel, hops + 1, 1));
    let ways = [Way::Plain, site.daemons(&format!("--memory 16M {}", options.daemon_args))];
    let mut times: [[Vec<f64>; 2]; 4] = Default::default();
    site.cost(|| {
        // Minstrel finds its rates first.
        site.fetch(&Way::Plain, hops + 1, &site.origin.publish("/first", 500_000, 0))?;
        for ((_, len, count), times) in SIZES.iter().zip(&mut times) {
            for number in 0..count * usize::from(options.slow_rounds()) {
                let file =
                    site.origin.host(&format!("/{len}/{number}"), StaticFile::new(*len)).item();
                for way in [number % 2, 1 - number % 2] {
                    std::thread::sleep(std::time::Duration::from_millis(100));
                    times[way].push(site.fetch(&ways[way], hops + 1, &file)?);
                }
            }
        }
        Ok(())
    })?;
    Ok(times.map(|both| both.map(Samples::from_iter)))
}
