//! A lab on the air with an origin on router 1, and the ways in which its routers can fetch.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use cache_lab::{Daemon, Field, Item, Lab, Origin, PROXY, Process, RADIO, Request, Topology};

use crate::bench::peers;

/// How often a run is tried before its being void is an error.
const ATTEMPTS: usize = 3;

/// babeld's first routes rest on few hellos, and it changes them for a while.
const SETTLING: Duration = Duration::from_secs(8);

pub struct Site {
    pub origin: Origin,
    pub lab: Lab,
}

/// What the clients talk to.
pub enum Way {
    /// The origin itself.
    Plain,
    Daemons(Vec<Daemon>),
    /// Each router's own nginx or Squid, whose parent is the next router towards the origin.
    Tree {
        _caches: Vec<Process>,
    },
}

#[derive(Clone, Copy)]
pub struct Cost {
    /// Seconds of the clock.
    pub time: f64,
    /// Seconds of all frames together.
    pub airtime: f64,
    /// On all links together, without the radios' own retries.
    pub bytes: u64,
}

impl Site {
    pub fn new(field: Field) -> Self {
        let lab = Topology::on_air(field).build();
        std::thread::sleep(SETTLING);
        Self { origin: Origin::start_at(lab.node(1), (lab.node(1).addr(), 80).into()), lab }
    }

    /// Only router 1's daemon may connect to the origin.
    pub fn daemons(&self, args: &str) -> Way {
        let gateway = self.lab.node(1).addr();
        let daemons = self.lab.nodes().iter().map(|node| match node.number() {
            1 => node.daemon(&format!("--gateway --allow-origin {gateway}/32 {args}")),
            _ => node.daemon(&format!("--server {gateway} {args}")),
        });
        let way = Way::Daemons(daemons.collect());
        // Their greetings end.
        std::thread::sleep(Duration::from_secs(2));
        way
    }

    pub fn nginx_tree(&self, room: u64) -> Way {
        Way::Tree {
            _caches: peers::nginx_tree(&self.lab, self.lab.nodes(), self.origin.addr(), room),
        }
    }

    pub fn squid_tree(&self, room: u64) -> Way {
        let nodes = self.lab.nodes().iter();
        Way::Tree {
            _caches: nodes
                .map(|node| {
                    peers::squid(node, peers::parent(&self.lab, node).map(peers::address), room)
                })
                .collect(),
        }
    }

    /// Where a client connects to.
    pub fn endpoint(&self, way: &Way) -> SocketAddr {
        match way {
            Way::Plain => self.origin.addr(),
            Way::Daemons(_) => PROXY,
            Way::Tree { .. } => (PROXY.ip(), peers::PORT).into(),
        }
    }

    /// Returns the seconds that it took. Every byte is checked.
    pub fn fetch(&self, way: &Way, router: usize, item: &Item) -> Result<f64> {
        let path = &item.url[self.origin.url("").len()..];
        let target = if matches!(way, Way::Plain) { path } else { &item.url };
        let start = Instant::now();
        let response = Request::new(self.lab.node(router), self.endpoint(way), target).send()?;
        let seconds = start.elapsed().as_secs_f64();
        ensure!(response.status == 200, "N{router} got {response:?}");
        assert!(response.body == *item.body, "N{router} got wrong bytes for {}", item.url);
        Ok(seconds)
    }

    /// What `work` costs. The error is a [`Void`] if ns-3 did not keep up with the clock.
    pub fn cost<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Cost)> {
        let bytes =
            || self.lab.nodes().iter().map(|node| node.interface_bytes(RADIO)).sum::<u64>() / 2;
        let before = bytes();
        let ((result, time), usage) = self.lab.air().during(|| {
            let start = Instant::now();
            (work(), start.elapsed().as_secs_f64())
        });
        if let Some(reason) = usage.void() {
            bail!(Void(reason));
        }
        Ok((result?, Cost { time, airtime: usage.airtime.as_secs_f64(), bytes: bytes() - before }))
    }
}

#[derive(Debug)]
struct Void(String);

impl std::fmt::Display for Void {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Repeats a `run` that was void, and says so.
pub fn until_valid<T>(mut run: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match run() {
            Err(error) if error.is::<Void>() => eprintln!("{error}; trying again"),
            other => return other,
        }
    }
    run()
}
