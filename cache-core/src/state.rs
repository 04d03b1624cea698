//! The state that every part of a node shares with its scheme.

use std::collections::VecDeque;

use cache_common::{Addr, Time};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::catalog::{Catalog, Replacement};
use crate::config::Config;
use crate::host::{Counters, DropCause, Drops, Outbox, PieceAction};
use crate::sources::{
    Blocklist, Check, Congestion, Contention, Neighbours, Origins, Peers, Servers,
};
use crate::timers::Timers;

/// The most checks that wait for the host, which need not run any.
const MAX_CHECKS: usize = 16;

pub(crate) struct State {
    /// See [`Node::framed_bytes`](crate::Node::framed_bytes).
    pub framed_bytes: u64,
    pub config: Config,
    pub catalog: Catalog,
    pub neighbours: Neighbours,
    pub servers: Servers,
    pub blocked: Blocklist,
    pub peers: Peers,
    pub origins: Origins,
    pub checks: VecDeque<Check>,
    pub recheck_due: Option<Time>,
    pub congestion: Congestion,
    pub contention: Contention,
    pub counters: Counters,
    pub drops: [Drops; DropCause::ALL.len()],
    pub actions: Outbox,
    pub piece_actions: VecDeque<PieceAction>,
    pub timers: Timers,
    pub rng: SmallRng,
    /// See [`Node::set_folders`](crate::Node::set_folders).
    pub folders: Vec<String>,
    /// The transmissions that one broadcast takes.
    pub interfaces: usize,
    /// Of the last zone message sent.
    pub sequence: u16,
}

impl State {
    pub(crate) fn is_on_web(&self, host: &str, now: Time) -> bool {
        let mut announced = self.servers.iter(now).filter(|it| !it.is_configured());
        !(host.ends_with(".invalid")
            || self.config.serves.names(host)
            || announced.any(|it| it.serves.names(host)))
    }

    pub(crate) fn new(config: Config, replacement: Replacement) -> Self {
        let mut rng = SmallRng::seed_from_u64(config.seed);
        let mut servers = Servers::default();
        servers.configure(&config.servers);
        Self {
            framed_bytes: 0,
            catalog: Catalog::new(config.capacity, replacement, config.settings.sxo_uses),
            neighbours: Neighbours::new(config.settings.zone_expiry.0),
            servers,
            blocked: Blocklist::new(),
            peers: Peers::new(),
            origins: Origins::new(),
            checks: VecDeque::new(),
            recheck_due: None,
            congestion: Congestion::new(),
            contention: Contention::default(),
            counters: Counters::default(),
            drops: Default::default(),
            actions: Outbox::default(),
            piece_actions: VecDeque::new(),
            timers: Timers::default(),
            folders: Vec::new(),
            interfaces: 1,
            sequence: rng.random(),
            rng,
            config,
        }
    }

    pub(crate) fn count_drops(
        &mut self,
        cause: DropCause,
        amount: u64,
        addr: Addr,
        link: Option<u32>,
        at: Time,
    ) {
        let drops = &mut self.drops[cause as usize];
        *drops = Drops { count: drops.count + amount, at, addr, link };
        cause.counter().into_iter().for_each(|counter| self.counters.add(counter, amount));
    }

    pub(crate) fn queue_checks(&mut self, checks: impl IntoIterator<Item = Check>) {
        self.checks.extend(checks);
        self.checks.truncate(MAX_CHECKS);
    }

    /// Whether `server` cannot be reached, or has reported that it cannot reach the web.
    pub(crate) fn is_server_down(&self, server: &Addr, now: Time) -> bool {
        let server = self.servers.known_by(server);
        self.peers.fault(&server).is_some() || self.peers.uplink_down_since(&server, now).is_some()
    }
}
