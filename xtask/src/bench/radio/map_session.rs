//! One router reads 200 tiles of a map file by range, and then a second router reads the same.

use std::fmt::Write;
use std::ops::Range;

use anyhow::{Result, ensure};
use cache_lab::{Field, HostedFile, Rate, StaticFile};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::side_by_side;
use super::site::{Site, Way, until_valid};
use crate::bench::Options;
use crate::bench::figures::Target::AtMost;
use crate::bench::figures::{Samples, heading, row};

const MAP: u64 = 2_000_000_000;

/// On the 4 by 3 grid, the far corner reads first.
const FIRST: usize = 12;
const SECONDS: [(usize, &str); 2] = [
    (11, "Next to the first, 4 hops from the gateway"),
    (7, "2 hops from the first, 3 from the gateway"),
];

pub fn run(options: &Options) -> Result<()> {
    let rounds = (0..options.slow_rounds()).map(|seed| {
        side_by_side(&SECONDS, |&(second, _)| until_valid(|| sessions(options, second, seed)))
    });
    let rounds: Vec<Vec<[f64; 4]>> = rounds.collect::<Result<_>>()?;
    heading(&["200 tiles", "Plain HTTP, s", "This cache, s", "Ratio", "Target"]);
    let line = |name: &str, case: usize, at: usize, target: Option<f64>| {
        let [plain, ours]: [Samples; 2] =
            [at, at + 1].map(|figure| rounds.iter().map(|round| round[case][figure]).collect());
        let ratio = ours.over(&plain);
        row(
            name,
            &[
                &plain,
                &ours,
                &ratio,
                &target.map(|it| AtMost(it).judge(&ratio)).unwrap_or_default(),
            ],
        );
    };
    line("The first router, 5 hops from the gateway", 0, 0, None);
    SECONDS.iter().enumerate().for_each(|(case, (_, name))| line(name, case, 2, Some(0.5)));
    Ok(())
}

/// The seconds of plain HTTP and of the cache, at the first router and then at the second.
fn sessions(options: &Options, second: usize, seed: u8) -> Result<[f64; 4]> {
    let site = Site::new(Field::grid(Rate::Minstrel, 4, 3));
    let (map, tiles) = (site.origin.host("/map", StaticFile::new(MAP)), tiles(seed));
    let daemons = site.daemons(&format!("--memory 16M {}", options.daemon_args));
    let read = |way, router| session(&site, way, router, &map, &tiles);
    Ok([
        read(&Way::Plain, FIRST)?,
        read(&daemons, FIRST)?,
        read(&Way::Plain, second)?,
        read(&daemons, second)?,
    ])
}

/// Tiles of 2 to 30 KB. PMTiles stores them along a Hilbert curve, so a view is a few runs of them.
fn tiles(seed: u8) -> Vec<Range<u64>> {
    let (mut rng, mut tiles) = (StdRng::seed_from_u64(seed.into()), Vec::new());
    for _ in 0..50 {
        let mut at = rng.random_range(0..MAP - 1_000_000);
        for _ in 0..4 {
            let start = at;
            at += rng.random_range(2_000..30_000);
            tiles.push(start..at);
        }
    }
    tiles
}

/// curl asks for one tile after another, on one connection.
fn session(
    site: &Site,
    way: &Way,
    router: usize,
    map: &HostedFile,
    tiles: &[Range<u64>],
) -> Result<f64> {
    let (node, mut config) = (site.lab.node(router), String::new());
    for (number, tile) in tiles.iter().enumerate() {
        let (url, first, last) = (&map.url, tile.start, tile.end - 1);
        config += if number > 0 { "next\n" } else { "" };
        writeln!(
            config,
            "url {url}\nrange {first}-{last}\noutput tile-{number}\nfail\nretry 9\nretry-delay 1\nretry-all-errors"
        )?;
        if !matches!(way, Way::Plain) {
            writeln!(config, "proxy {}", site.endpoint(way))?;
        }
    }
    node.write("tiles.curl", config);
    let ((), cost) = site.cost(|| {
        let curl = node.spawn(std::process::Command::new("curl").args(["-sSK", "tiles.curl"]));
        while curl.exit_status().is_none() {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        curl.wait().success();
        Ok(())
    })?;
    for (number, tile) in tiles.iter().enumerate() {
        let bytes = std::fs::read(node.dir().join(format!("tile-{number}")))?;
        ensure!(bytes == map.bytes(tile.clone()), "N{router} got wrong bytes for {tile:?}");
    }
    Ok(cost.time)
}
