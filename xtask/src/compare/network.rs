//! The lab in which cases run, one at a time, with daemons or without.
//!
//! ```text
//! web - 1 - 2 - 3 - client 6
//!       |   '-- 4 - client 7    With daemons, router 4 has no route to the web.
//!       client 5
//! ```

use std::net::{Ipv4Addr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use cache_lab::{
    Daemon, Lab, Node, Origin, PROXY, Program, Request, StaticFile, Topology, Uplink,
    beside_slow_readers, burst,
};

use super::case::{Case, Host, Load, Place, Way};
use super::client::{PATIENCE, Route};
use super::site;

/// Every origin's address lies here.
const WEB: &str = "10.200.0.0/14";
/// The origin of a case's load. It is on the gateway, so the uplink carries the case's bytes alone.
const OTHER_ORIGIN: Ipv4Addr = Ipv4Addr::new(10, 203, 0, 1);
/// The gateway is told its mirrors at its start, and each run takes one.
const MIRRORS: u16 = 250;
pub const UPLINK_BYTES_PER_SECOND: u64 = 5_000_000;

/// An origin that no daemon has heard of.
#[derive(Clone, Copy, Default)]
pub struct Address {
    serial: u16,
    mirror: Option<u16>,
}

impl Address {
    /// The origin's own, and that of the host to which it may redirect.
    pub fn hosts(&self) -> [Ipv4Addr; 2] {
        let host = |net, number: u16| Ipv4Addr::new(10, net, (number >> 8) as u8, number as u8);
        [self.mirror.map_or(host(200, self.serial), |it| host(202, it)), host(201, self.serial)]
    }
}

pub struct Network {
    daemons: Vec<Daemon>,
    pub uplink: Uplink,
    lab: Lab,
    serial: u16,
    mirrors_used: u16,
}

impl Network {
    pub fn new(with_daemons: bool) -> Self {
        let lab = Topology::graph(7, &[(1, 2), (2, 3), (2, 4), (1, 5), (3, 6), (4, 7)]).build();
        let uplink = Uplink::new(lab.node(1));
        uplink.web().ip(&format!("route add local {WEB} dev lo\nroute add default via 10.255.0.2"));
        lab.node(1).ip(&format!("route add {WEB} via 10.255.0.1"));
        for (from, via) in [(2, 1), (3, 2), (4, 2), (5, 1), (6, 3), (7, 4)] {
            if from != 4 || !with_daemons {
                let hop = lab.node(via).addr();
                lab.node(from).ip(&format!("route add {WEB} via {hop} dev to-n{via} onlink"));
            }
        }
        lab.node(1).ip(&format!("route add local {OTHER_ORIGIN} dev lo"));
        // Or a whole file would cross the uplink before anybody could decline it.
        lab.nodes().iter().chain([uplink.web()]).for_each(Node::limit_socket_buffers);
        let shaper = format!("tbf rate {UPLINK_BYTES_PER_SECOND}bps burst 70k limit 4m");
        uplink.web().sh(&format!("tc qdisc add dev uplink root {shaper}"));
        let mut network = Self { daemons: Vec::new(), uplink, lab, serial: 0, mirrors_used: 0 };
        if with_daemons {
            network.start_daemons();
        }
        network
    }

    fn start_daemons(&mut self) {
        // A daemon that has panicked panics when it is dropped, and so shows its log.
        self.daemons.drain(..).for_each(|it| _ = catch_unwind(AssertUnwindSafe(|| drop(it))));
        self.mirrors_used = 0;
        let mirror = |number| {
            let [host, _] = Address { serial: 0, mirror: Some(number) }.hosts();
            format!(" --mirror /m{number}=http://{host}")
        };
        let mirrors: String = (1..=MIRRORS).map(mirror).collect();
        let server = format!("--server {}", self.lab.node(1).addr());
        let roles = [
            format!("--interface to-n2 --intercept to-n5 --gateway {mirrors}"),
            format!("{} {server}", self.lab.node(2).interface_flags()),
            format!("--interface to-n2 --intercept to-n6 {server}"),
            format!("--interface to-n2 --intercept to-n7 {server}"),
        ];
        for (node, role) in self.lab.nodes().iter().zip(roles) {
            let listen = SocketAddr::new(node.addr(), PROXY.port());
            let args = format!("{role} --listen {listen} --allow 10.0.0.0/16 --allow-origin {WEB}");
            self.daemons.push(Daemon::start(node, Program::under_test(), &args));
        }
    }

    /// Says which daemon has ended or panicked, and then starts them all anew.
    pub fn recover(&mut self) -> Option<String> {
        let failed = |it: &&Daemon| it.exit_status().is_some() || it.log().contains("panicked at");
        let daemon = self.daemons.iter().find(failed)?;
        let log = daemon.log();
        let line = log.lines().find(|line| line.contains("panicked at")).unwrap_or("it ended");
        let report = format!("router {}: {line}", daemon.node().number());
        self.start_daemons();
        Some(report)
    }

    pub fn has_daemons(&self) -> bool {
        !self.daemons.is_empty()
    }

    /// Waits until the daemons have noticed, so that the next case does not begin in an outage.
    pub fn end_outage(&self) {
        self.uplink.restore();
        let (began, is_down) =
            (Instant::now(), |it: &Daemon| it.status().has_problem(&["uplink", "down"]));
        // The hosts that the gateway checks may all be of earlier cases, and gone.
        while self.daemons.iter().any(is_down) && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    pub fn fresh_address(&mut self, case: &Case) -> Address {
        self.serial = self.serial.wrapping_add(1);
        if (self.mirrors_used == MIRRORS || self.serial == 0) && !self.daemons.is_empty() {
            self.start_daemons();
        }
        let is_mirror = case.way == Way::Mirror;
        self.mirrors_used = self.mirrors_used.wrapping_add(is_mirror.into());
        Address { serial: self.serial, mirror: is_mirror.then_some(self.mirrors_used) }
    }

    /// The client's host and its router.
    fn ends(&self, place: Place) -> [&Node; 2] {
        [[5, 1], [6, 3], [7, 4]][place as usize].map(|number| self.lab.node(number))
    }

    /// Runs `work` beside the load of `case`, and says what went wrong with any of that.
    pub fn under_load<T>(
        &self,
        case: &Case,
        address: &Address,
        work: impl FnOnce() -> T,
    ) -> (T, Vec<String>) {
        let (clients, files, len) = match case.load {
            Load::Idle => return (work(), Vec::new()),
            Load::Burst => (150, 150, 40_000),
            Load::SlowReaders => (60, 3, 1_000_000),
        };
        let origin = Origin::start_at(self.lab.node(1), (OTHER_ORIGIN, 0).into());
        let [client, router] = self.ends(case.place);
        let request = |number| {
            let path = format!("/{}/{number}", address.serial);
            let item = origin.host(&path, StaticFile::new(len)).item();
            let request = match self.has_daemons() {
                true => Request::new(client, (router.addr(), PROXY.port()).into(), &item.url),
                false => Request::new(client, origin.addr(), &path),
            };
            (request, item.body)
        };
        let requests = Vec::from_iter((0..files).map(request));
        if case.load == Load::SlowReaders {
            let readers = requests.into_iter().map(|it| it.0).cycle().take(clients);
            return beside_slow_readers(&Vec::from_iter(readers), work);
        }
        std::thread::scope(|scope| {
            let failures = scope.spawn(|| burst(&requests));
            (work(), failures.join().expect("no client panics"))
        })
    }

    /// The host of a client of `case`, and its way to the origin.
    pub fn route(&self, case: &Case, address: &Address) -> (&Node, Route) {
        let [client, router] = self.ends(case.place);
        let [named, _] = address.hosts();
        let mut host = named.to_string();
        if case.host != Host::Address {
            host = format!("origin{}.example", address.serial);
            // Router 4 has no DNS, as it has no route.
            let routers = [1, 3].map(|number| self.lab.node(number));
            let routers = routers.into_iter().filter(|_| case.host == Host::Name);
            routers.chain([client]).for_each(|node| node.resolve(&host, named.into()));
        }
        let cache =
            (!self.daemons.is_empty()).then(|| SocketAddr::new(router.addr(), PROXY.port()));
        if let (Some(cache), Some(number)) = (cache, address.mirror) {
            host = format!("{cache}/m{number}");
        }
        let url = format!("http://{host}{}", site::entry(case));
        (client, Route { url, proxy: cache.filter(|_| case.way == Way::Proxy), named })
    }
}
