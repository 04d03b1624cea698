//! Twelve routers fetch an image that is 2.5 times the size of each one's cache.

use anyhow::Result;
use cache_lab::{Field, Item, Rate, StaticFile};

use super::site::{Cost, Site, Way, until_valid};
use super::{side_by_side, two_at_a_time};
use crate::bench::figures::Target::AtMost;
use crate::bench::figures::{Samples, heading, row};
use crate::bench::{Options, peers};

/// Small, because the channel runs in real time.
const MEMORY: u8 = 2;

/// A client starts again after a failure, as an updater would.
const ATTEMPTS: usize = 20;

/// In the order of the table's columns.
type Figures = [f64; 5];

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Cache,
    Plain,
    /// It is held to the room, or left to its own cache manager.
    Nginx {
        held: bool,
    },
    Squid,
}

pub fn run(options: &Options, at_once: bool) -> Result<()> {
    let (room, of_peers) = (peers::room_of_daemon(MEMORY), if at_once { 1.0 } else { 0.75 });
    let contenders = [
        (Contender::Cache, "This cache", None),
        (Contender::Plain, "Plain HTTP", Some(0.65)),
        (Contender::Nginx { held: true }, "nginx with `slice`", Some(of_peers)),
        (Contender::Squid, "Squid", Some(of_peers)),
        (Contender::Nginx { held: false }, "nginx, not held to its room", None),
    ];
    let contenders = if options.alone { &contenders[..1] } else { &contenders };
    let mut rounds: Vec<Vec<Figures>> = Vec::new();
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
    let columns = ["Time, s", "Airtime, s", "Copies on links", "Restarts", "Fullest cache, MB"];
    heading(&[&[&*title][..], &columns, &["This cache's time over that", "Its airtime"]].concat());
    let samples = |index: usize| -> [Samples; 5] {
        std::array::from_fn(|figure| rounds.iter().map(|round| round[index][figure]).collect())
    };
    for (index, (_, name, target)) in contenders.iter().enumerate() {
        let (ours, theirs) = (samples(0), samples(index));
        let [time, airtime] = [0, 1].map(|figure| {
            let ratio = ours[figure].over(&theirs[figure]);
            let verdict = target.map(|bound| AtMost(bound).judge(&ratio)).unwrap_or_default();
            if index > 0 { format!("{ratio} {verdict}") } else { String::new() }
        });
        let [a, b, c, d, e] = &theirs;
        row(name, &[a, b, c, d, e, &time, &airtime]);
    }
    Ok(())
}

fn roll_out(options: &Options, contender: Contender, room: u64, at_once: bool) -> Result<Figures> {
    let site = Site::new(Field::grid(Rate::Minstrel, 4, 3));
    let image = site.origin.host("/image", StaticFile::new(room * 5 / 2)).item();
    let way = match contender {
        Contender::Cache => site.daemons(&format!("--memory {MEMORY}M {}", options.daemon_args)),
        Contender::Plain => Way::Plain,
        Contender::Nginx { .. } => site.nginx_tree(room),
        Contender::Squid => site.squid_tree(room),
    };
    let routers: Vec<_> = (2..=site.lab.nodes().len()).collect();
    let fetch = |&router: &usize| download(&site, &way, router, &image);
    let fullest = || match (contender, &way) {
        (Contender::Nginx { held }, _) => {
            site.lab.nodes().iter().map(|node| peers::nginx_bytes(node, held.then_some(room))).max()
        }
        (_, Way::Daemons(all)) => all.iter().map(|it| it.status().number("store", "bytes")).max(),
        _ => None,
    };
    let (restarts, cost, most) = std::thread::scope(|scope| {
        let run = scope.spawn(|| {
            site.cost(|| match at_once {
                true => side_by_side(&routers, fetch),
                false => routers.iter().map(fetch).collect(),
            })
        });
        let mut most = None;
        while matches!(contender, Contender::Nginx { .. }) && !run.is_finished() {
            most = most.max(fullest());
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        let outcome = run.join().expect("the lab failed");
        outcome.map(|(restarts, cost)| (restarts, cost, most.max(fullest())))
    })?;
    let Cost { time, airtime, bytes } = cost;
    let copies = bytes as f64 / image.body.len() as f64;
    Ok([
        time,
        airtime,
        copies,
        restarts.iter().sum::<usize>() as f64,
        most.unwrap_or(0) as f64 / 1e6,
    ])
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
