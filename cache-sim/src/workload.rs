//! What there is to ask for, and who asks for it when.

use std::rc::Rc;
use std::time::Duration;

use cache_core::pieces::{File, Generation, MAX_WHOLE_BODY};
use cache_core::{Descriptor, Expiry, Head, Key, Lifetime, SmallItem, Time};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::input::Trace;
use crate::item::{WholeItem, zeros};
use crate::terrain::Terrain;
use crate::{Chance, NodeId, Scenario};

/// The lifetime of an item that never expires.
const FOR_EVER: Duration = Duration::from_secs(1 << 31);

pub(crate) fn exponential(mean: Duration, rng: &mut impl Rng) -> Duration {
    mean.mul_f64(-(1.0 - rng.random::<f64>()).ln())
}

/// The host name under which the `index`th server publishes.
pub(crate) fn host(index: usize) -> String {
    format!("s{index}")
}

/// One version of an item, as its origin gives it.
#[derive(Clone)]
pub(crate) struct Edition {
    pub descriptor: Descriptor,
    pub item: Rc<WholeItem>,
    pub small: Option<SmallItem>,
    /// If it is a large file, whose manifest the item is.
    pub file: Option<File>,
}

struct Item {
    key: Key,
    size: u64,
    serial: u32,
    expires: Time,
    edition: Option<Edition>,
    lifetimes: SmallRng,
}

/// The origins' items.
pub(crate) struct Library {
    items: Vec<Item>,
    ttl: Duration,
}

impl Library {
    pub(crate) fn new(
        scenario: &Scenario,
        trace: Option<&Trace>,
        servers: usize,
        seed: u64,
    ) -> Self {
        let item = |index: usize| {
            let (mut rng, (least, most)) = (Chance::Items.of(seed, index), scenario.item_size);
            let traced = trace.and_then(|trace| trace.sizes[index]);
            let given = scenario.images.get(index).copied().or(traced);
            Item {
                key: Key::new(&format!("http://{}/{index}", host(index % servers)), ""),
                size: given.unwrap_or_else(|| rng.random_range(least..=most)),
                serial: 0,
                expires: Time(0),
                edition: None,
                lifetimes: rng,
            }
        };
        let listed = if scenario.is_rollout() { scenario.images.len() } else { scenario.items };
        let count = trace.map_or(listed, |trace| trace.sizes.len());
        Self { items: (0..count).map(item).collect(), ttl: scenario.ttl }
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn key(&self, index: usize) -> &Key {
        &self.items[index].key
    }

    /// Whether it travels in pieces.
    pub(crate) fn is_large_file(&self, index: usize) -> bool {
        self.items[index].size > MAX_WHOLE_BODY
    }

    pub(crate) fn index(&self, key: &Key) -> Option<usize> {
        key.url().rsplit_once('/')?.1.parse().ok()
    }

    /// Changes an item before its time.
    pub(crate) fn update(&mut self, index: usize) {
        let item = &mut self.items[index];
        (item.serial, item.edition) = (item.serial + 1, None);
    }

    pub(crate) fn current(&mut self, index: usize, now: Time) -> &Edition {
        while self.items[index].expires <= now {
            self.update(index);
            let item = &mut self.items[index];
            let life = exponential(self.ttl, &mut item.lifetimes);
            item.expires = item.expires + if self.ttl.is_zero() { FOR_EVER } else { life };
        }
        let is_large_file = self.is_large_file(index);
        let Item { key, size, serial, expires, edition, .. } = &mut self.items[index];
        edition.get_or_insert_with(|| {
            let lifetime = Lifetime(expires.since(now).as_secs_f64().ceil() as u32);
            let etag = format!("\"{serial}\"");
            let fields = format!("etag: {etag}\r\n");
            let head = Head::new(key.clone(), 200, lifetime, fields.as_bytes());
            let head = head.expect("the key and the fields are short");
            let generation = Generation::of_validator(etag.as_bytes()).filter(|_| is_large_file);
            let file = generation.map(|generation| File::new(key.clone(), Some(*size), generation));
            let body =
                file.as_ref().map_or_else(|| zeros(*size as usize), |it| it.manifest().into());
            let item = Rc::new(WholeItem::new(head, body));
            let descriptor = item.descriptor(Expiry(expires.0 as i64));
            Edition { descriptor, small: item.to_small(), item, file }
        })
    }
}

/// Random requests: each client draws its own times, and items by a Zipf law.
pub(crate) struct Demand {
    /// The running sum of the items' weights.
    popularity: Vec<f64>,
    interval: Duration,
    generators: Vec<SmallRng>,
}

impl Demand {
    pub(crate) fn new(scenario: &Scenario, nodes: usize, seed: u64) -> Self {
        let popularity = (1..=scenario.items).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-scenario.zipf);
            Some(*sum)
        });
        Self {
            popularity: popularity.collect(),
            interval: scenario.interval,
            generators: (0..nodes).map(|node| Chance::Requests.of(seed, node)).collect(),
        }
    }

    /// How long until the client's next request, and for which item.
    pub(crate) fn next(&mut self, client: NodeId) -> (Duration, usize) {
        let rng = &mut self.generators[client];
        let drawn = rng.random::<f64>() * self.popularity[self.popularity.len() - 1];
        (exponential(self.interval, rng), self.popularity.partition_point(|&sum| sum < drawn))
    }
}

/// One request of a trace.
#[derive(Clone, Copy)]
pub(crate) struct Cue {
    pub at: Time,
    pub client: NodeId,
    pub item: usize,
}

/// Gives each request of `trace` a time and a node. If all its clients are names of nodes they are
/// those nodes; otherwise they are dealt out at random.
pub(crate) fn script(scenario: &Scenario, trace: &Trace, terrain: &Terrain, seed: u64) -> Vec<Cue> {
    let mut rng = Chance::Clients.of(seed, 0);
    let mut nodes = terrain.clients.clone();
    nodes.shuffle(&mut rng);
    let named: Option<Vec<_>> =
        trace.clients.list.iter().map(|it| terrain.names.find(it)).collect();
    let seats = named.as_ref().unwrap_or(&nodes);
    let (gap, mut at) = (scenario.interval / nodes.len() as u32, Time(0));
    let cues = trace.requests.iter().map(|line| {
        at = line.time.map_or_else(|| at + exponential(gap, &mut rng), |time| Time(0) + time);
        let client = match line.client {
            Some(client) => seats[client % seats.len()],
            None => nodes[rng.random_range(0..nodes.len())],
        };
        Cue { at, client, item: line.object }
    });
    cues.collect()
}
