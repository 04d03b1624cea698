//! Generated maps and requests, and the host's view of them.

use std::net::SocketAddr;
use std::time::Duration;

use cache_common::decision::Tables;
use cache_common::maps::{Access, Features, Hint, IndexEntry, Policy, RateLimit, ServerDistance};
use cache_common::pieces::SegmentSet;
use cache_common::wire::{CacheList, CacheListEntry, DEFAULT_PORT, Flags, FrameSet, Request};
use cache_common::wire::{MAX_INLINE_KEY, MAX_SMALL_ITEM, Trim};
use cache_common::{Addr, Fingerprint, Hops, ItemId, NeighbourKey, Score, Time};
use cache_user::kernel::Kernel;
use cache_user::os;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use zerocopy::{FromBytes, IntoBytes, transmute};

use crate::datagram::Datagram;
use crate::rig::{self, host};

/// The one host that has proved its address.
const PROVED: u8 = 3;

/// One request, and all that the router knows about it.
#[derive(Debug)]
pub struct World {
    pub policy: Policy,
    pub held: Option<IndexEntry>,
    pub bytes: Vec<u8>,
    pub hint: Option<Hint>,
    pub request: Request,
    pub list: CacheList,
    pub datagram: Datagram,
}

impl World {
    /// `neighbour` is the key of the neighbour that all requests come from.
    pub fn generate(rng: &mut StdRng, neighbour: NeighbourKey) -> Self {
        let v4 = rng.random();
        let mut datagram = rig::request(v4, 0);
        let mut request = Request::read_from_bytes(&datagram.payload).unwrap();
        let header = &mut request.header;
        header.prefix.hops = Hops(rng.random_range(0..8));
        header.flags = (0..16).fold(Flags::NONE, |flags, bit| {
            flags | Flags::when(transmute!(1_u16 << bit), rng.random_ratio(1, 12))
        });
        header.flags |= Flags::PIECES.when(rng.random_ratio(1, 8));
        (header.balance, header.tag) = (rng.random::<u16>().into(), rng.random::<u32>().into());
        header.frames = if rng.random_ratio(1, 4) { FrameSet(rng.random()) } else { FrameSet::ALL };
        header.requester = anyone(rng, v4);
        request.server = anyone(rng, v4);
        request.holder = if rng.random_ratio(1, 5) { anyone(rng, v4) } else { Addr::NONE };
        request.attempt = rng.random();

        let key_len = *[0, 1, 30, 63, MAX_INLINE_KEY].choose(rng).unwrap();
        let list_len = if rng.random() { 0 } else { rng.random_range(1..=CacheList::CAPACITY) };
        (request.tail.key_len, request.tail.list_len) = ((key_len as u16).into(), list_len as u8);
        let mut list = CacheList::default();
        for entry in &mut list.0[..list_len] {
            let (hops, score) = (Hops(rng.random_range(0..12)), Score(rng.random_range(0..4)));
            *entry = CacheListEntry::new(anyone(rng, v4), hops, score);
        }
        let key = noise(rng, key_len.next_multiple_of(4));
        datagram.payload = [request.as_bytes(), &key, list.0[..list_len].as_bytes()].concat();
        datagram.ttl = rng.random_range(58..67);
        let sender = Some(anyone(rng, v4)).filter(|sender| sender.is_v4() == v4);
        datagram.from = SocketAddr::new(sender.unwrap_or(host(v4, 2)).ip(), rng.random());

        let len = *[1, 2, 700, 1119, 1120, 1121, 4000, MAX_SMALL_ITEM].choose(rng).unwrap();
        let bytes = noise(rng, len);
        let mut held = rng.random::<bool>().then(|| held(rng, &bytes));
        if request.header.flags.any(Flags::PIECES) != rng.random_ratio(1, 20) {
            let [whole, begun] = rng.random::<[u64; 2]>().map(SegmentSet);
            held = held.map(|held| IndexEntry { framed: 0, ..held.with_segments(whole, begun) });
        }
        let hint = rng.random::<bool>().then(|| Hint {
            expires: deadline(rng),
            holder: if rng.random() { anyone(rng, v4) } else { Addr::NONE },
            sole_neighbour: if rng.random() { neighbour } else { NeighbourKey(0) },
            beyond: Hops(rng.random_range(0..8)),
            score: Score(rng.random_range(0..4)),
            ask_daemon: rng.random_ratio(1, 6).into(),
            reserved: 0,
        });
        Self { policy: policy(rng, v4), held, bytes, hint, request, list, datagram }
    }

    pub fn install(&self, kernel: &mut Kernel) {
        let id = self.request.header.index_key();
        kernel.set_policy(&self.policy).unwrap();
        kernel.set_hint(self.request.header.id.fingerprint(), self.hint);
        kernel.remove(&id);
        if let Some(held) = self.held {
            assert!(kernel.insert(&id, held, (held.framed != 0).then_some(&self.bytes)));
        }
        for v4 in [true, false] {
            kernel.mark_validated(host(v4, PROVED), Time::NEVER);
        }
    }
}

impl Tables for &World {
    fn held(&mut self, _: &ItemId) -> Option<IndexEntry> {
        self.held
    }

    fn hint(&mut self, _: &Fingerprint) -> Option<Hint> {
        self.hint
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        let covering = rig::standings().into_iter().filter(|(net, _)| net.contains(&addr.ip()));
        let longest = covering.max_by_key(|(net, _)| net.prefix_len());
        longest.map_or(Access::DENIED, |(_, standing)| standing)
    }

    /// A generated limit allows no burst at all.
    fn spend(&mut self, to: &Addr, _: u32) -> bool {
        *to == host(to.is_v4(), PROVED)
    }

    fn cache_list(&mut self) -> &CacheList {
        &self.list
    }
}

fn policy(rng: &mut StdRng, v4: bool) -> Policy {
    let small = |rng: &mut StdRng| rng.random_range(0..4);
    let own = |rng: &mut StdRng, v4| if rng.random_ratio(1, 15) { Addr::NONE } else { host(v4, 1) };
    Policy {
        alive_until: deadline(rng),
        rate: RateLimit { byte_cost: rng.random_ratio(1, 4).into(), burst: 0 },
        v4: own(rng, true),
        v6: own(rng, false),
        servers: std::array::from_fn(|_| ServerDistance {
            addr: anyone(rng, v4),
            hops: Hops(rng.random_range(0..8)),
            reserved: [0; 3],
        }),
        trim: Trim {
            copies: rng.random_range(0..10),
            spacing: Hops(small(rng)),
            clearance: Hops(small(rng)),
            middle_of: Hops(if rng.random_ratio(1, 5) { 4 } else { 0 }),
        },
        port: DEFAULT_PORT,
        duties: Features::INTERCEPT.when(rng.random_ratio(9, 10))
            | Features::PUNT_MISSES.when(rng.random_ratio(1, 10))
            | Features::WATCH_REQUESTS.when(rng.random()),
        score: Score(small(rng) / 2),
    }
}

fn held(rng: &mut StdRng, bytes: &[u8]) -> IndexEntry {
    let large = rng.random_ratio(1, 3);
    IndexEntry {
        expires: deadline(rng),
        len: if large { rng.random_range(8961..1 << 40) } else { bytes.len() as u64 },
        primary: anyone(rng, true),
        flags: Flags::FROM_SERVER.when(rng.random()),
        primary_hops: Hops(rng.random()),
        framed: (!large && rng.random_ratio(9, 10)).into(),
        ..rig::held(bytes)
    }
}

/// Mostly a host of that family that may ask; sometimes the router, a stranger or the other family.
fn anyone(rng: &mut StdRng, v4: bool) -> Addr {
    let number = *[2, 2, PROVED, 4, 5, 6, 7, 8, 9, 9, 127, 1, 128].choose(rng).unwrap();
    host(v4 ^ rng.random_ratio(1, 20), number)
}

/// Mostly far ahead, and sometimes just past.
fn deadline(rng: &mut StdRng) -> Time {
    os::now() + Duration::from_secs(if rng.random_ratio(1, 12) { 0 } else { 3600 })
}

pub fn noise(rng: &mut StdRng, len: usize) -> Vec<u8> {
    cache_lab::content(&rng.random::<u64>().to_string(), len)
}
