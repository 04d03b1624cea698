//! The soak's clients, and the tally of what they got.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_lab::{Mesh, Node, Response, beside_slow_readers};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::catalogue::{Catalogue, Wanted};

const PAUSE: Duration = Duration::from_millis(20);

pub struct Load {
    catalogue: Catalogue,
    /// Each with a count of its faults' beginnings and ends, which is odd during one.
    routers: Vec<(Node, AtomicUsize)>,
    /// The same count for the uplink.
    outages: AtomicUsize,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    answered_by: BTreeMap<String, u64>,
    slowest: Duration,
    failed: u64,
    wrong: u64,
}

impl Load {
    pub fn new(mesh: &Mesh, random: &mut impl Rng) -> Self {
        let routers = mesh.lab.nodes().iter().map(|node| (node.clone(), 0.into())).collect();
        Self {
            catalogue: Catalogue::publish(mesh, random),
            routers,
            outages: 0.into(),
            tally: Mutex::default(),
        }
    }

    /// Keeps clients off `router` during `fault`, and excuses those that were there already.
    pub fn sparing(&self, router: usize, fault: impl FnOnce()) {
        let (_, changes) = &self.routers[router - 1];
        changes.fetch_add(1, Ordering::SeqCst);
        fault();
        changes.fetch_add(1, Ordering::SeqCst);
    }

    /// Excuses the failures of requests during `outage`, but no wrong byte.
    pub fn in_outage(&self, outage: impl FnOnce()) {
        self.outages.fetch_add(1, Ordering::SeqCst);
        outage();
        self.outages.fetch_add(1, Ordering::SeqCst);
    }

    pub fn run_client(&self, mut random: impl Rng, until: Instant) {
        while Instant::now() < until {
            std::thread::sleep(PAUSE);
            let (node, changes) = self.routers.choose(&mut random).expect("there are routers");
            let wanted = self.catalogue.choose(&mut random);
            let (before, start) = (changes.load(Ordering::SeqCst), Instant::now());
            if !before.is_multiple_of(2) {
                continue;
            }
            let outages = self.outages.load(Ordering::SeqCst);
            let outcome = wanted.request(node).send();
            let met_outage =
                !outages.is_multiple_of(2) || self.outages.load(Ordering::SeqCst) != outages;
            let is_excused = met_outage || changes.load(Ordering::SeqCst) != before;
            self.record(node, &wanted, start, outcome, is_excused);
        }
    }

    /// Has `holder` fetch a large file, and calls `fault` with its URL while `reader` is in the
    /// middle of it.
    pub fn interrupt(
        &self,
        [holder, reader]: [usize; 2],
        random: &mut impl Rng,
        fault: impl FnOnce(&str),
    ) {
        let [holder, reader] = [holder, reader].map(|router| &self.routers[router - 1].0);
        let (wanted, start) = (self.catalogue.whole_file(random), Instant::now());
        self.record(holder, &wanted, start, wanted.request(holder).send(), false);
        let begun = wanted.request(reader).open().and_then(|mut download| {
            download.advance(random.random_range(1..500_000))?;
            Ok(download)
        });
        fault(&wanted.item.url);
        let start = Instant::now();
        self.record(reader, &wanted, start, begun.and_then(|it| it.finish()), false);
    }

    /// Has many clients of `router` ask at once, while others dawdle over large files.
    pub fn crowd(&self, router: usize, random: &mut impl Rng) {
        let node = &self.routers[router - 1].0;
        let slow = Vec::from_iter((0..20).map(|_| self.catalogue.whole_file(random).request(node)));
        let wanted = Vec::from_iter((0..100).map(|_| self.catalogue.choose(random)));
        let ask =
            |it| self.record(node, it, Instant::now(), Wanted::request(it, node).send(), false);
        let ((), failures) = beside_slow_readers(&slow, || {
            std::thread::scope(|scope| wanted.iter().for_each(|it| _ = scope.spawn(|| ask(it))));
        });
        failures.iter().for_each(|failure| println!("N{router}, a slow reader: {failure}"));
        self.tally.lock().expect("no client panics").failed += failures.len() as u64;
    }

    fn record(
        &self,
        node: &Node,
        wanted: &Wanted,
        start: Instant,
        outcome: io::Result<Response>,
        excused: bool,
    ) {
        let mut tally = self.tally.lock().expect("no client panics");
        match outcome {
            Ok(response) if wanted.is_met_by(&response) => {
                *tally.answered_by.entry(response.answerer().detail).or_default() += 1;
                tally.slowest = tally.slowest.max(start.elapsed());
                return;
            }
            Ok(ref response) if matches!(response.status, 200 | 206) => tally.wrong += 1,
            _ if excused => return,
            _ => tally.failed += 1,
        }
        let (router, took, Wanted { item, range }) = (node.number(), start.elapsed(), wanted);
        println!("N{router} after {took:.1?}, {} (range {range:?}): {outcome:?}", item.url);
    }

    pub fn verdict(&self) -> Result<()> {
        let Tally { answered_by, slowest, failed, wrong } = &*self.tally.lock().expect("no panic");
        let right: u64 = answered_by.values().sum();
        println!("{right} right, {wrong} wrong, {failed} failed; the slowest took {slowest:.1?}");
        println!("answered by {answered_by:?}");
        ensure!(right > 0 && wrong + failed == 0, "not every request got its item");
        Ok(())
    }
}
