//! The soak's clients, and the tally of what they got.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_lab::{Item, Mesh, Node, PROXY, Request};
use rand::Rng;
use rand::seq::IndexedRandom;

const ITEMS: usize = 1_000;
const PAUSE: Duration = Duration::from_millis(20);

pub struct Load {
    items: Vec<Item>,
    /// Each with a count of its faults' beginnings and ends, which is odd during one.
    routers: Vec<(Node, AtomicUsize)>,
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
        let publish = |number| {
            let len = 2_f64.powf(random.random_range(0.0..19.0)) as usize - 1;
            mesh.publish(&format!("/{number}"), len, random.random_range(2..300))
        };
        let routers = mesh.lab.nodes().iter().map(|node| (node.clone(), 0.into())).collect();
        Self { items: (0..ITEMS).map(publish).collect(), routers, tally: Mutex::default() }
    }

    /// Keeps clients off `router` during `fault`, and excuses those that were there already.
    pub fn sparing(&self, router: usize, fault: impl FnOnce()) {
        let (_, changes) = &self.routers[router - 1];
        changes.fetch_add(1, Ordering::SeqCst);
        fault();
        changes.fetch_add(1, Ordering::SeqCst);
    }

    pub fn run_client(&self, mut random: impl Rng, until: Instant) {
        while Instant::now() < until {
            std::thread::sleep(PAUSE);
            let (node, changes) = self.routers.choose(&mut random).expect("there are routers");
            // Cubed, so that a few items are popular.
            let item = &self.items[(random.random::<f64>().powi(3) * ITEMS as f64) as usize];
            let (before, start) = (changes.load(Ordering::SeqCst), Instant::now());
            if !before.is_multiple_of(2) {
                continue;
            }
            let outcome = Request::new(node, PROXY, &item.url).send();
            let mut tally = self.tally.lock().expect("no client panics");
            match outcome {
                Ok(response) if response.status == 200 && response.body == *item.body => {
                    *tally.answered_by.entry(response.answerer().detail).or_default() += 1;
                    tally.slowest = tally.slowest.max(start.elapsed());
                    continue;
                }
                Ok(ref response) if response.status == 200 => tally.wrong += 1,
                _ if changes.load(Ordering::SeqCst) != before => continue,
                _ => tally.failed += 1,
            }
            println!("N{} after {:.1?}, {}: {outcome:?}", node.number(), start.elapsed(), item.url);
        }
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
