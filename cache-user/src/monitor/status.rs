//! What the daemon tells of itself. These structs are the JSON, so their fields only ever grow.

use std::net::IpAddr;

use cache_common::Outcome;
use cache_common::maps::Hint;
use cache_core::pieces::File;
use cache_core::sources::Condition;
use cache_core::{Fingerprint, Hops, Time};
use serde::{Deserialize, Serialize};

use crate::engine::Inspector;
use crate::kernel::Kernel;
use crate::net::IfIndex;
use crate::os::now;
use crate::runtime::budget::{BUDGET, Use};
use crate::sorted::SortedMap;

/// The most items that one listing has, which bounds its memory.
const LONGEST_LISTING: usize = 10_000;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub version: String,
    pub uptime_s: u64,
    pub scheme: String,
    pub delivery: String,
    /// "xdp", "tc" or "socket".
    pub datapath: String,
    /// Whether this router is a server.
    pub serves: bool,
    pub addresses: Vec<IpAddr>,
    pub interfaces: Vec<Interface>,
    /// Applications' requests here, by who answered.
    pub hits: SortedMap<String, u64>,
    /// Those that got an error in place of an answer. The releases report none.
    #[serde(default)]
    pub failures: u64,
    pub saved: Savings,
    /// Passing requests, by what the eBPF programs did.
    pub kernel: SortedMap<String, u64>,
    pub counters: SortedMap<String, u64>,
    pub pending: usize,
    pub store: StoreUse,
    pub neighbours: Vec<NeighbourStatus>,
    pub servers: Vec<Server>,
    /// Messages and connections that were dropped, by cause. The first release reports none.
    #[serde(default)]
    pub drops: SortedMap<String, u64>,
    /// What is going wrong, in words.
    #[serde(default)]
    pub problems: Vec<String>,
    /// The releases report none.
    #[serde(default)]
    pub uplink: Uplink,
    /// The bytes in use outside the store, by use, and their `limit`.
    #[serde(default)]
    pub memory: SortedMap<String, u64>,
}

/// The way to the web, by any gateway or by this router's own route.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Uplink {
    /// "up", "down" or "unknown".
    pub state: String,
    /// This router's part of what the mesh has saved it, across restarts. A pin or a read-ahead that
    /// nobody has used yet counts against that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub saved_bytes: Option<i64>,
}

impl Default for Uplink {
    fn default() -> Self {
        Self { state: Condition::Unknown.to_string(), saved_bytes: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Interface {
    pub name: String,
    pub hook: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Savings {
    pub bytes: u64,
    pub hops: u64,
    /// The bytes that recipes had this router take from seeds.
    #[serde(default)]
    pub rebuilt_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoreUse {
    pub items: usize,
    /// Of large files. A daemon of the first release reports none.
    #[serde(default)]
    pub pieces: u64,
    pub bytes: u64,
    pub limit: u64,
    pub on_disk: bool,
    pub memory_bytes: u64,
    /// What is wrong with the disk. The problems say it in words.
    #[serde(default)]
    pub faults: Vec<String>,
    /// How often a file was found damaged.
    #[serde(default)]
    pub damaged: u64,
    /// Writes and deletions that wait for the disk.
    #[serde(default)]
    pub queued: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NeighbourStatus {
    pub address: IpAddr,
    pub interface: String,
    pub hops: u8,
    pub heard_s: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Server {
    pub address: IpAddr,
    pub gateway: bool,
    pub hosts: Vec<String>,
    pub hops: Option<u8>,
    pub configured: bool,
    pub silent: bool,
    /// What a gateway has announced of its own.
    #[serde(default)]
    pub uplink: Uplink,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HeldItem {
    pub id: String,
    pub url: String,
    pub variant: String,
    pub bytes: u64,
    /// How many of its pieces are here, if it is a large file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pieces: Option<u32>,
    /// Negative once it is stale.
    pub ttl_s: i64,
    /// How far it came.
    pub hops: u8,
    /// What the kernel answers with: "item", "offer", or "no".
    pub kernel: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RedirectionEntry {
    /// The first eight digits of its id.
    pub item: String,
    pub holder: IpAddr,
    /// Requests go there if their server is farther than this.
    pub hops: u8,
    pub ttl_s: Option<i64>,
}

fn named<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> SortedMap<String, u64> {
    counts.into_iter().map(|(name, count)| (name.to_owned(), count)).collect()
}

impl Status {
    pub(super) fn take(engine: &Inspector, started: Time) -> Self {
        let (servers, totals, problems) = (servers(engine), engine.totals(), engine.problems());
        let uplink =
            Uplink { state: engine.uplink().to_string(), saved_bytes: Some(totals.uplink_saved) };
        engine.view(|view| {
            let (now, node) = (now(), view.node);
            let (config, catalog) = (node.config(), node.catalog());
            let outcomes = view.kernel.map(Kernel::counters);
            let hooks = || view.interfaces.values().map(|interface| &interface.hook);
            let datapath = match outcomes {
                Some(_) if hooks().any(|hook| hook.contains("xdp")) => "xdp",
                Some(_) if !config.sockets => "tc",
                _ => "socket",
            };
            let neighbours = node.neighbours(now).map(|neighbour| NeighbourStatus {
                address: neighbour.addr.ip(),
                interface: view
                    .interfaces
                    .get(&IfIndex(neighbour.link))
                    .map(|it| it.name.clone())
                    .unwrap_or_default(),
                hops: neighbour.hops.0,
                heard_s: now.since(neighbour.heard).as_secs(),
            });
            let mut neighbours: Vec<_> = neighbours.collect();
            neighbours.sort_by_key(|neighbour| (neighbour.hops, neighbour.address));
            let memory = Use::ALL.into_iter().map(|it| (it.label(), BUDGET.used_for(it) as u64));
            let own = [config.addresses.v4, config.addresses.v6];
            Self {
                version: env!("CARGO_PKG_VERSION").to_owned(),
                uptime_s: now.since(started).as_secs(),
                scheme: config.scheme.to_string(),
                delivery: config.delivery.to_string(),
                datapath: datapath.to_owned(),
                serves: config.serves.anything(),
                addresses: own.iter().filter_map(|addr| Some(addr.some()?.ip())).collect(),
                interfaces: (view.interfaces.values())
                    .map(|it| Interface { name: it.name.clone(), hook: it.hook.clone() })
                    .collect(),
                hits: named(totals.answers()),
                failures: totals.failures,
                saved: Savings {
                    bytes: totals.bytes_saved,
                    hops: totals.hops_saved,
                    rebuilt_bytes: view.node.rebuilt_bytes(),
                },
                kernel: named(
                    Outcome::ALL.iter().map(|it| it.label()).zip(outcomes.unwrap_or([0; _])),
                ),
                counters: named(
                    node.counters().iter().map(|(counter, count)| (counter.label(), count)),
                ),
                pending: node.pending_fetches(),
                store: StoreUse {
                    items: catalog.len(),
                    pieces: catalog.pieces(),
                    bytes: catalog.bytes(),
                    limit: catalog.capacity().bytes,
                    on_disk: view.store.has_disk(),
                    memory_bytes: view.store.memory_bytes(),
                    faults: view.store.faults().iter().map(|(it, _)| it.label().into()).collect(),
                    damaged: view.store.damaged_files(),
                    queued: view.store.queued_writes(),
                },
                neighbours,
                servers,
                drops: named(node.drops().map(|(cause, drops)| (cause.label(), drops.count))),
                problems,
                uplink,
                memory: named(memory.chain([("limit", BUDGET.limit() as u64)])),
            }
        })
    }
}

impl Server {
    fn absorb(&mut self, other: Self) {
        self.gateway |= other.gateway;
        self.configured |= other.configured;
        self.silent |= other.silent;
        self.hops = self.hops.or(other.hops);
        self.hosts.extend(other.hosts);
        self.hosts.sort();
        self.hosts.dedup();
    }
}

fn servers(engine: &Inspector) -> Vec<Server> {
    let known: Vec<_> = engine.view(|view| view.node.servers(now()).cloned().collect());
    let describe = |server: cache_core::KnownServer| {
        let announced = Some(server.hops).filter(|&hops| hops != Hops::UNKNOWN);
        Server {
            address: server.addr.ip(),
            hops: engine.distance(&server.addr).or(announced).map(|hops| hops.0),
            configured: server.is_configured(),
            silent: now() < server.silent_until,
            uplink: Uplink {
                state: engine.view(|it| it.node.uplink_of(&server.addr, now())).to_string(),
                saved_bytes: None,
            },
            gateway: server.serves.gateway,
            hosts: server.serves.hosts,
        }
    };
    // One that is both configured and announced is known twice.
    let mut servers: Vec<Server> = Vec::new();
    for server in known.into_iter().map(describe) {
        match servers.iter_mut().find(|it| it.address == server.address) {
            Some(same) => same.absorb(server),
            None => servers.push(server),
        }
    }
    servers
}

/// The items most recently used.
pub(crate) fn items(engine: Inspector, limit: Option<usize>) -> impl Iterator<Item = HeldItem> {
    let mut ids: Vec<_> = engine.view(|view| {
        view.node.catalog().iter().map(|(id, entry)| (entry.last_used(), id)).collect()
    });
    ids.sort_unstable_by(|a, b| b.cmp(a));
    ids.truncate(limit.unwrap_or(usize::MAX).min(LONGEST_LISTING));
    ids.shrink_to_fit();
    ids.into_iter().filter_map(move |(_, id)| {
        engine.view(|view| {
            let (entry, object) = (view.node.catalog().get(&id)?, view.store.inspect(&id)?);
            let file = object.whole().and_then(|body| File::of_item(&object.head, &body));
            let pieces = file.as_ref().map(|file| view.node.catalog().pieces_of(file));
            let kernel = match view.kernel {
                // What it does for the manifest says nothing of the file.
                _ if pieces == Some(0) => "no",
                Some(_) if pieces.is_some() => "offer",
                Some(kernel) if kernel.is_framed(&id) => "item",
                Some(kernel) if kernel.is_indexed(&id) && object.encode_small().is_none() => {
                    "offer"
                }
                _ => "no",
            };
            Some(HeldItem {
                id: id.to_string(),
                url: object.head.key().url().to_owned(),
                variant: object.head.key().variant().to_owned(),
                bytes: file.as_ref().map_or(object.body_len, |file| file.body_len().unwrap_or(0)),
                pieces,
                ttl_s: object.expiry.remaining(now()).as_secs(),
                hops: entry.distance.0,
                kernel: kernel.to_owned(),
            })
        })
    })
}

pub(crate) fn redirections(engine: &Inspector) -> Vec<RedirectionEntry> {
    let describe = |(item, hint): (Fingerprint, Hint)| RedirectionEntry {
        item: item.to_string(),
        holder: hint.holder.ip(),
        hops: hint.beyond.0,
        ttl_s: (hint.expires != Time::NEVER).then(|| hint.expires.since(now()).as_secs() as i64),
    };
    engine.redirections().into_iter().map(describe).collect()
}
