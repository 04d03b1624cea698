//! Twelve routers fetch an image that is 2.5 times the size of each one's cache, or each the image of
//! its model.

use anyhow::Result;
use cache_lab::{Field, Item, Rate, StaticFile};

use super::site::{Cost, Site, Way, until_valid};
use super::{side_by_side, two_at_a_time};
use crate::bench::figures::Target::AtMost;
use crate::bench::figures::{Samples, heading, row};
use crate::bench::firmware::Order;
use crate::bench::{Options, mixed, peers};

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

/// A contender, its name, and the most that this cache may take of its time.
type Rival = (Contender, &'static str, Option<f64>);

struct Work {
    memory: u8,
    room: u64,
    at_once: bool,
    images: Vec<StaticFile>,
    mean_len: f64,
    /// Which of them each router fetches, from router 2 on, and then again from the start.
    models: Vec<usize>,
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
    let (images, mean_len) = (vec![StaticFile::new(room * 5 / 2)], 2.5 * room as f64);
    let work = Work { memory: MEMORY, room, at_once, images, mean_len, models: vec![0] };
    compare(options, &work, &contenders)
}

pub fn mixed(options: &Options) -> Result<()> {
    let cloud = mixed::Cloud::generate();
    let (release, memory) = (mixed::Release::build(cloud.model_count(), false)?, mixed::MEMORY);
    let contenders = [
        (Contender::Cache, "This cache", None),
        (Contender::Nginx { held: true }, "nginx with `slice`", Some(0.6)),
    ];
    for at_once in [Order::InTurn, Order::AtOnce]
        .into_iter()
        .filter(|&it| options.runs(it))
        .map(|it| it == Order::AtOnce)
    {
        let (room, mean_len) = (peers::room_of_daemon(memory), release.mean_len());
        let images = release.0.iter().map(|image| StaticFile::of(image)).collect();
        let work = Work { memory, room, at_once, images, mean_len, models: cloud.models.clone() };
        compare(options, &work, &contenders)?;
    }
    Ok(())
}

fn compare(options: &Options, work: &Work, contenders: &[Rival]) -> Result<()> {
    let contenders = if options.alone { &contenders[..1] } else { contenders };
    let mut rounds: Vec<Vec<Figures>> = Vec::new();
    for _ in 0..options.slow_rounds() {
        rounds.push(two_at_a_time(contenders, |&(contender, ..)| {
            until_valid(|| roll_out(options, contender, work))
        })?);
    }
    let (count, order) = (work.images.len(), if work.at_once { "at once" } else { "in turn" });
    let [len, room] = [work.mean_len, work.room as f64].map(|bytes| bytes / 1e6);
    let title = format!("{count} of {len:.2} MB {order}, with room for {room:.2}");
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

fn roll_out(options: &Options, contender: Contender, work: &Work) -> Result<Figures> {
    let Work { memory, room, at_once, .. } = *work;
    let site = Site::new(Field::grid(Rate::Minstrel, 4, 3));
    let host =
        |(at, file): (_, &StaticFile)| site.origin.host(&format!("/image{at}"), file.clone());
    let images = Vec::from_iter(work.images.iter().enumerate().map(|it| host(it).item()));
    let way = match contender {
        Contender::Cache => site.daemons(&format!("--memory {memory}M {}", options.daemon_args)),
        Contender::Plain => Way::Plain,
        Contender::Nginx { .. } => site.nginx_tree(room),
        Contender::Squid => site.squid_tree(room),
    };
    let routers: Vec<_> = (2..=site.lab.nodes().len()).collect();
    let image = |router| &images[work.models[(router - 2) % work.models.len()]];
    let fetch = |&router: &usize| download(&site, &way, router, image(router));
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
    let copies = bytes as f64 / work.mean_len;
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
