//! Many clients at once, slow readers and slow links, each beside the bare network.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::Result;
use cache_lab::{
    Item, Mesh, PROXY, Request, StaticFile, Topology, Uplink, beside_slow_readers, burst,
};
use clap::ValueEnum;

use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};
use super::memory::{bound, peak_with_maps};

const KB: u64 = 1000;
const MB: u64 = 1000 * KB;
const MEMORY: u8 = 8;
const PLACES: [(usize, &str); 2] = [(2, "a leaf"), (1, "the gateway")];

/// The last of 2,000 clients waits over a minute.
const PATIENCE: Duration = Duration::from_secs(240);

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Part {
    Burst,
    LongBurst,
    Large,
    SlowReaders,
    SlowLinks,
    Chain,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The parts of crowds to run [default: all]
    #[arg(long = "crowd", value_enum, value_delimiter = ',')]
    crowds: Vec<Part>,
}

/// Whether the clients use the daemons, or go straight to the origin.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    Cached,
    Bare,
}

/// A chain behind an uplink, which every router has a route over.
struct Site {
    mesh: Mesh,
    way: Way,
}

impl Site {
    fn new(routers: usize, rate: Option<&str>, way: Way) -> Self {
        let lab = Topology::chain(routers).build();
        let (uplink, role) = (Uplink::new(lab.node(1)), Mesh::roles(&lab));
        uplink.route_chain(&lab);
        if let Some(rate) = rate {
            lab.links().for_each(|link| link.shape(rate));
        }
        let args = format!("--allow-origin 10.255.0.1/32 --memory {MEMORY}M");
        let mesh = Mesh::start_behind(uplink, lab, |node| {
            (way == Way::Cached).then(|| node.daemon(&format!("{} {args}", role(node))))
        });
        mesh.wait_for_neighbours();
        Self { mesh, way }
    }

    fn host(&self, name: impl std::fmt::Display, len: u64) -> Item {
        self.mesh.origin.host(&format!("/{name}"), StaticFile::new(len)).item()
    }

    fn request(&self, router: usize, item: &Item) -> (Request, Arc<[u8]>) {
        let (node, origin) = (self.mesh.node(router), &self.mesh.origin);
        let request = match self.way {
            Way::Cached => Request::new(node, PROXY, &item.url),
            Way::Bare => Request::new(node, origin.addr(), &item.url[origin.url("").len()..]),
        };
        (request.waiting(PATIENCE), Arc::clone(&item.body))
    }

    /// The seconds until all have ended, and how many have failed.
    fn time(requests: &[(Request, Arc<[u8]>)]) -> [f64; 2] {
        let (began, failures) = (Instant::now(), burst(requests));
        failures.iter().take(1).for_each(|it| eprintln!("a client has failed: {it}"));
        [began.elapsed().as_secs_f64(), failures.len() as f64]
    }

    /// Also returns the most megabytes that any daemon had in its socket queues meanwhile.
    fn watching_queues<T>(&self, work: impl FnOnce() -> T) -> (T, f64) {
        let is_over = AtomicBool::new(false);
        scope(|scope| {
            let watcher = scope.spawn(|| {
                let glance = || {
                    let is_last = is_over.load(Ordering::Relaxed);
                    sleep(Duration::from_millis(250));
                    self.mesh.daemons().map(|it| it.socket_queues()).max().filter(|_| !is_last)
                };
                std::iter::from_fn(glance).max().unwrap_or(0)
            });
            let done = work();
            is_over.store(true, Ordering::Relaxed);
            (done, watcher.join().unwrap() as f64 / MB as f64)
        })
    }

    fn peak(&self) -> Result<f64> {
        self.mesh.daemons().try_fold(0.0, |most: f64, it| Ok(most.max(peak_with_maps(it)?)))
    }
}

pub fn run(options: &super::Options) -> Result<()> {
    let (rounds, parts) = (options.slow_rounds(), &options.crowds.crowds);
    let runs = |part| parts.is_empty() || parts.contains(&part);
    let bursts =
        [(Part::Burst, 200, 200 * KB), (Part::LongBurst, 2000, 200 * KB), (Part::Large, 200, MB)];
    let columns = ["Failed", "Seconds", "Bare", "Of bare", "Uplink", "Peak, MB", "Queues, MB"];
    heading(&[&["Clients at once, over 50 Mbit/s"], &columns[..]].concat());
    for (_, clients, len) in bursts.into_iter().filter(|it| runs(it.0)) {
        for (router, place) in PLACES {
            let [[time, failed, bytes, peak, queues], [bare, _, bare_bytes, ..]] =
                interleave(rounds, &[Way::Cached, Way::Bare], |&way| {
                    crowd(way, router, clients, len)
                })?;
            let judged = |samples, target: super::figures::Target| {
                format!("{samples} ({})", target.judge(&samples))
            };
            row(
                format!("{clients} files of {} KB, on {place}", len / KB),
                &[
                    &judged(failed, AtMost(0.0)),
                    &time,
                    &bare,
                    &judged(time.over(&bare), AtMost(1.2)),
                    &judged(bytes.over(&bare_bytes), AtMost(1.1)),
                    &judged(peak, bound(MEMORY)),
                    &queues,
                ],
            );
        }
    }
    if runs(Part::SlowReaders) {
        heading(&["4 MB beside 120 slow readers", "Failed", "Seconds", "Queues, MB", "Peak, MB"]);
        let kinds = [("one file of 8 MB", 1, 8 * MB), ("2 MB each", 120, 2 * MB)];
        let kinds = kinds.into_iter().chain([("250 KB each", 120, 250 * KB)]);
        for ((title, files, len), (router, place)) in kinds.flat_map(|it| PLACES.map(|at| (it, at)))
        {
            let [[time, failed, queues, peak]] =
                interleave(rounds, &[()], |()| slow_readers(router, files, len))?;
            let judged = [(failed, AtMost(0.0)), (time, AtMost(3.0)), (queues, AtMost(10.0))]
                .map(|(samples, target)| format!("{samples} ({})", target.judge(&samples)));
            let peak = format!("{peak} ({})", bound(MEMORY).judge(&peak));
            row(format!("{title}, on {place}"), &[&judged[0], &judged[1], &judged[2], &peak]);
        }
    }
    heading(&["Seconds", "Failed", "Cached", "Bare", "Of bare", "Target"]);
    if runs(Part::SlowLinks) {
        let [[small, larger, failed], [bare_small, bare_larger, _]] =
            interleave(rounds, &[Way::Cached, Way::Bare], |&way| Ok(slow_links(way)))?;
        for (len, time, bare) in [(2, small, bare_small), (20, larger, bare_larger)] {
            let ratio = time.over(&bare);
            row(
                format!("{len} KB beside four downloads, over two hops of 256 kbit/s"),
                &[&failed, &time, &bare, &ratio, &AtMost(1.0).judge(&ratio)],
            );
        }
    }
    if runs(Part::Chain) {
        let [[time, failed], [bare, _]] =
            interleave(rounds, &[Way::Cached, Way::Bare], |&way| Ok(chain(way)))?;
        let ratio = time.over(&bare);
        row(
            "Four routers of a chain fetch 3 MB each, over 10 Mbit/s",
            &[&failed, &time, &bare, &ratio, &AtMost(1.2).judge(&ratio)],
        );
    }
    Ok(())
}

/// The seconds, the failures, the bytes on the uplink, and the megabytes resident and queued.
fn crowd(way: Way, router: usize, clients: usize, len: u64) -> Result<[f64; 5]> {
    let site = Site::new(2, Some("50mbit"), way);
    // Plain HTTP does best if its origin is paced at once, and loses no packet at the gateway.
    if router == 1 || way == Way::Bare {
        site.mesh.uplink().shape("50mbit", 0.2);
    }
    // The stores are full, as on a router that has been up for a while.
    burst(&[site.request(router, &site.host("earlier", 8 * MB))]);
    let requests: Vec<_> = (0..clients).map(|n| site.request(router, &site.host(n, len))).collect();
    let before = site.mesh.uplink().bytes();
    // Thousands of flows in one queue time out, so plain HTTP gets its best case.
    let batches = requests.chunks(if way == Way::Bare { 200 } else { clients }).map(Site::time);
    let ([time, failed], queues) =
        site.watching_queues(|| batches.fold([0.0; 2], |sum, it| [sum[0] + it[0], sum[1] + it[1]]));
    Ok([time, failed, (site.mesh.uplink().bytes() - before) as f64, site.peak()?, queues])
}

fn slow_readers(router: usize, files: usize, len: u64) -> Result<[f64; 4]> {
    let site = Site::new(2, None, Way::Cached);
    let items: Vec<_> = (0..files).map(|n| site.host(n, len)).collect();
    let slow: Vec<_> =
        items.iter().cycle().take(120).map(|it| site.request(router, it).0).collect();
    let quick = [site.request(router, &site.host("quick", 4 * MB))];
    let (([time, failed], failures), queues) = site.watching_queues(|| {
        beside_slow_readers(&slow, || {
            sleep(Duration::from_secs(4));
            Site::time(&quick)
        })
    });
    failures.iter().take(1).for_each(|it| eprintln!("a slow reader has failed: {it}"));
    Ok([time, failed + failures.len() as f64, queues, site.peak()?])
}

/// The mean seconds of six requests of each size, and how many of the twelve have failed.
fn slow_links(way: Way) -> [f64; 3] {
    const TIMES: usize = 6;
    let site = Site::new(3, Some("256kbit"), way);
    let is_over = AtomicBool::new(false);
    let download = |n| {
        let mut download = site.request(3, &site.host(n, 4 * MB)).0.open()?;
        for _ in (0..4 * MB / KB).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            download.advance(KB)?;
        }
        std::io::Result::Ok(())
    };
    scope(|scope| {
        let downloads: Vec<_> = (0..4).map(|n| scope.spawn(move || download(n))).collect();
        sleep(Duration::from_secs(5));
        let mut figures = [0.0; 3];
        for (n, (at, len)) in [(0, 2 * KB), (1, 20 * KB)].repeat(TIMES).into_iter().enumerate() {
            let [time, failed] = Site::time(&[site.request(3, &site.host(format!("s{n}"), len))]);
            (figures[at], figures[2]) = (figures[at] + time / TIMES as f64, figures[2] + failed);
        }
        is_over.store(true, Ordering::Relaxed);
        figures[2] += downloads.into_iter().flat_map(|it| it.join().unwrap().err()).count() as f64;
        figures
    })
}

fn chain(way: Way) -> [f64; 2] {
    let site = Site::new(5, Some("10mbit"), way);
    Site::time(&Vec::from_iter((2..=5).map(|n| site.request(n, &site.host(n, 3 * MB)))))
}
