//! Twelve routers fetch an image that is 2.5 times the size of each one's cache.

use anyhow::Result;
use cache_lab::{Field, Item, Mesh, Rate, StaticFile, Topology};

use super::{side_by_side, two_at_a_time};
use super::site::{Cost, Site, Way, until_valid};
use crate::bench::Options;
use crate::bench::figures::Target::AtMost;
use crate::bench::figures::{Samples, heading, row};

/// Small, because the channel runs in real time.
const MEMORY: &str = "--memory 2M";

/// A client starts again after a failure, as an updater would.
const ATTEMPTS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Cache,
    Plain,
    Nginx,
    Squid,
}

pub fn run(options: &Options, at_once: bool) -> Result<()> {
    let (room, peers) = (room(), if at_once { 1.0 } else { 0.75 });
    let contenders = [
        (Contender::Cache, "This cache", None),
        (Contender::Plain, "Plain HTTP", Some(0.65)),
        (Contender::Nginx, "nginx with `slice`", Some(peers)),
        (Contender::Squid, "Squid", Some(peers)),
    ];
    let contenders = if options.radio.alone { &contenders[..1] } else { &contenders };
    let mut rounds: Vec<Vec<(Cost, usize)>> = Vec::new();
    for _ in 0..options.slow_rounds() {
        rounds.push(two_at_a_time(contenders, |&(contender, ..)| {
            until_valid(|| roll_out(options, contender, room, at_once))
        })?);
    }
    let order = if at_once { "at once" } else { "in turn" };
    let title = format!(
        "{:.2} MB {order}, with room for {:.2}",
        2.5 * room as f64 / 1e6,
        room as f64 / 1e6
    );
    heading(&[
        &title,
        "Time, s",
        "Airtime, s",
        "Restarts",
        "The cache's time over that",
        "Its airtime",
    ]);
    let samples = |index: usize| -> [Samples; 3] {
        let all = || rounds.iter().map(|round| round[index]);
        [
            all().map(|it| it.0.time).collect(),
            all().map(|it| it.0.airtime).collect(),
            all().map(|it| it.1 as f64).collect(),
        ]
    };
    for (index, (_, name, target)) in contenders.iter().enumerate() {
        let (ours, theirs) = (samples(0), samples(index));
        let [time, airtime] = [0, 1].map(|figure| {
            let ratio = ours[figure].over(&theirs[figure]);
            target
                .map(|bound| format!("{ratio} {}", AtMost(bound).judge(&ratio)))
                .unwrap_or_default()
        });
        row(name, &[&theirs[0], &theirs[1], &theirs[2], &time, &airtime]);
    }
    Ok(())
}

/// The bytes that a daemon's store may take once it is full of pieces.
fn room() -> u64 {
    let mesh = Mesh::start(Topology::chain(2).build(), MEMORY);
    mesh.fetch(2, &mesh.origin.host("/image", StaticFile::new(8 << 20)).item());
    std::thread::sleep(std::time::Duration::from_secs(3));
    mesh.daemon(2).status().number("store", "limit")
}

/// Also returns how many downloads broke off.
fn roll_out(
    options: &Options,
    contender: Contender,
    room: u64,
    at_once: bool,
) -> Result<(Cost, usize)> {
    let site = Site::new(Field::grid(Rate::Minstrel, 4, 3));
    let image = site.origin.host("/image", StaticFile::new(room * 5 / 2)).item();
    let way = match contender {
        Contender::Cache => site.daemons(&format!("{MEMORY} {}", options.daemon_args)),
        Contender::Plain => Way::Plain,
        Contender::Nginx => site.nginx_tree(room),
        Contender::Squid => site.squid_tree(room),
    };
    let routers: Vec<_> = (2..=site.lab.nodes().len()).collect();
    let fetch = |&router: &usize| download(&site, &way, router, &image);
    let (restarts, cost) = site.cost(|| match at_once {
        true => side_by_side(&routers, fetch),
        false => routers.iter().map(fetch).collect(),
    })?;
    Ok((cost, restarts.iter().sum()))
}

fn download(site: &Site, way: &Way, router: usize, image: &Item) -> Result<usize> {
    for restarts in 0..ATTEMPTS {
        match site.fetch(way, router, image) {
            Ok(_) => return Ok(restarts),
            Err(error) => eprintln!("N{router} starts again: {error}"),
        }
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
    site.fetch(way, router, image).map(|_| ATTEMPTS)
}
