//! Every outcome of the eBPF programs, as the guest's JIT compiled them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use cache_common::Outcome;
use cache_common::wire::{Flags, Kind, Reply};
use cache_core::wire::{Message, Query};
use cache_lab::{Family, Guest, Item, Mesh, StaticFile, Topology, require_lab};
use cache_lab::{wait_for, wait_until};
use nix::sys::signal::Signal;

use super::{restart, start};
use crate::peer::Peer;
use crate::placement::{EVERY_RELAY, INTERCEPT, LARGE, SMALL};

const RELAY: usize = 4;
/// The routers with a daemon. The relay is three hops from the gateway, and next to the others.
const DAEMONS: [usize; 4] = [1, RELAY, 5, 6];
const PEER: usize = 7;

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn every_outcome_over_ipv4() {
    require_lab!();
    every_outcome(Family::V4);
}

#[test]
#[ignore = "run by `cargo xtask vm --arch mips`"]
fn every_outcome_over_ipv6() {
    require_lab!();
    every_outcome(Family::V6);
}

fn every_outcome(family: Family) {
    let edges = [(1, 2), (2, 3), (3, RELAY), (RELAY, 5), (RELAY, 6), (RELAY, PEER)];
    let lab = Topology::graph(7, &edges).family(family).build();
    let (guest, peer) = (Guest::boot(&lab, RELAY), Peer::on(lab.node(PEER)));
    let args = format!("{INTERCEPT} --datapath tc");
    let mesh = start(lab, &guest, |n| DAEMONS.contains(&n).then(|| args.clone()));
    let mut rig = Rig { mesh, guest, peer, seen: RefCell::default() };

    rig.assert_compiled();
    rig.answers_from_tc();
    rig.passes_what_it_may_not_answer();
    rig.goes_on_while_the_daemon_is_frozen();
    rig.restart(&format!("{INTERCEPT} --datapath xdp --set limit.rate=1K --set limit.burst=20K"));
    rig.offers_from_xdp_and_at_the_rate_limit();
    rig.restart(&format!("{EVERY_RELAY} --datapath tc"));
    rig.joins_the_cache_list();
    rig.restart("--scheme cache-path --datapath tc");
    rig.redirects();

    // `Failed` takes a helper that fails, and `expect` has checked that none did.
    let missed = |outcome: &&Outcome| !rig.seen.borrow().contains(outcome);
    assert_eq!(Outcome::ALL.iter().filter(missed).collect::<Vec<_>>(), [&Outcome::Failed]);
}

struct Rig {
    mesh: Mesh,
    guest: Guest,
    peer: Peer,
    seen: RefCell<Vec<Outcome>>,
}

impl Rig {
    /// The kernel would interpret a program that its JIT refused, and say nothing.
    fn assert_compiled(&self) {
        const SCHED_CLS: u64 = 3;
        const XDP: u64 = 6;
        let folder = format!("/proc/{}/fdinfo", self.guest.daemon_id().unwrap());
        let program = |descriptor: &String| {
            let field = |name| self.guest.number(&format!("{folder}/{descriptor}"), name);
            let kind = field("prog_type")?;
            Some((field("prog_id")?, (kind, field("prog_jited")?)))
        };
        let programs: BTreeMap<_, _> =
            self.guest.list(&folder).iter().filter_map(program).collect();
        let mut found: Vec<_> = programs.into_values().collect();
        found.sort();
        assert_eq!(found, [(SCHED_CLS, 1), (SCHED_CLS, 1), (XDP, 1)]);
    }

    fn answers_from_tc(&self) {
        let mesh = &self.mesh;
        for len in [0, 1, 1_120, SMALL, 7 * 1024] {
            self.assert_answers(&self.publish("frames", len), Outcome::Item);
        }
        self.assert_answers(&self.publish("offer", LARGE), Outcome::Offer);
        self.assert_answers(&self.file("offer"), Outcome::Offer);
        self.expect(&[Outcome::Miss], || {
            assert_eq!(mesh.fetch(5, &self.publish("miss", SMALL)).hops, Some(4));
        });
    }

    fn passes_what_it_may_not_answer(&self) {
        let (gateway, item) = (self.mesh.node(1), self.held("passed", 600));
        self.expect(&[Outcome::Bypass], || {
            let reply = self.reply(|| self.query(&item, Flags::NO_INTERCEPT));
            assert_eq!(reply.holder.ip(), gateway.addr());
        });
        self.expect(&[Outcome::HandUp], || {
            let reply = self.reply(|| self.query(&item, Flags::RELAY));
            assert_eq!(reply.holder.ip(), self.guest.node().addr());
            assert!(!reply.header.flags.any(Flags::FROM_KERNEL));
        });
        self.expect(&[Outcome::Denied], || {
            let stranger = if gateway.addr().is_ipv4() { "192.0.2.1" } else { "2001:db8::1" };
            let mut query = self.query(&item, Flags::default());
            query.request.header.requester = stranger.parse::<std::net::IpAddr>().unwrap().into();
            self.peer.ask(&query);
        });
        self.expect(&[Outcome::Malformed], || {
            let request = self.query(&item, Flags::default()).emit(Kind::REQUEST);
            self.peer.send(&request[..request.len() / 2], gateway.addr().into());
        });
    }

    /// First the ring fills, then an item expires, and last the heartbeat stops.
    fn goes_on_while_the_daemon_is_frozen(&self) {
        let (lasting, brief) = (self.held("lasting", 600), self.held("brief", 12));
        let is_answered = |item| {
            let reply = self.reply(|| self.query(item, Flags::default()));
            reply.holder.ip() == self.guest.node().addr()
        };
        self.expect(&[Outcome::RingFull, Outcome::Expired, Outcome::NoHeartbeat], || {
            self.guest.signal_daemon(Signal::SIGSTOP);
            for _ in 0..20 {
                (0..20).for_each(|_| self.peer.ask(&self.query(&lasting, Flags::RELAY)));
                assert!(is_answered(&lasting));
            }
            wait_until("the item to expire", || !is_answered(&brief));
            wait_until("the heartbeat to stop", || !is_answered(&lasting));
            self.guest.signal_daemon(Signal::SIGCONT);
        });
        wait_until("the heartbeat to return", || is_answered(&lasting));
    }

    fn offers_from_xdp_and_at_the_rate_limit(&self) {
        self.assert_answers(&self.publish("xdp", LARGE), Outcome::XdpOffer);
        self.assert_answers(&self.file("xdp"), Outcome::XdpOffer);
        let small = self.publish("xdp", 7_000);
        self.assert_answers(&small, Outcome::Item);
        self.expect(&[Outcome::Limited], || {
            wait_until("an offer in place of frames", || {
                let reply = self.reply(|| self.query(&small, Flags::default()));
                reply.header.prefix.kind == Kind::OFFER
            });
        });
    }

    fn joins_the_cache_list(&self) {
        let (mesh, relay) = (&self.mesh, self.mesh.daemon(RELAY));
        for item in [self.publish("join", SMALL), self.publish("join", LARGE), self.file("join")] {
            self.expect(&[Outcome::Join], || drop(mesh.fetch(5, &item)));
            wait_until("the relay's copy", || relay.holds(&item));
            mesh.fetch(6, &item).assert(relay.node(), "kernel");
        }
        let absent = self.peer.query(&mesh.origin.url("/absent"), relay.node());
        self.expect(&[Outcome::Local], || self.peer.ask(&absent));
    }

    fn redirects(&self) {
        let (mesh, relay) = (&self.mesh, self.mesh.daemon(RELAY));
        for item in [self.publish("path", SMALL), self.publish("path", LARGE)] {
            let before = relay.status().counter("paths_kept");
            self.expect(&[Outcome::ReplySeen], || drop(mesh.fetch(5, &item)));
            relay.wait_for_status("the path", |status| status.counter("paths_kept") > before);
            self.expect(&[Outcome::Redirect], || {
                mesh.fetch(6, &item).assert(mesh.node(5), "kernel");
            });
        }
    }

    /// Runs `work`, which must raise the relay's counters of `outcomes`.
    #[track_caller]
    fn expect(&self, outcomes: &[Outcome], work: impl FnOnce()) {
        let relay = self.mesh.daemon(RELAY);
        let before = relay.status();
        work();
        for label in outcomes.iter().map(|outcome| outcome.label()) {
            relay.wait_for_status(label, |status| status.kernel(label) > before.kernel(label));
        }
        assert_eq!(relay.status().kernel(Outcome::Failed.label()), 0);
        self.seen.borrow_mut().extend(outcomes);
    }

    #[track_caller]
    fn assert_answers(&self, item: &Item, outcome: Outcome) {
        self.hold(item);
        self.expect(&[outcome], || self.mesh.fetch(5, item).assert(self.guest.node(), "kernel"));
    }

    fn restart(&mut self, args: &str) {
        DAEMONS.into_iter().for_each(|router| restart(&mut self.mesh, &self.guest, router, args));
    }

    fn publish(&self, name: &str, len: usize) -> Item {
        self.mesh.publish(&format!("/{name}/{len}"), len, 3_600)
    }

    /// One that travels in pieces.
    fn file(&self, name: &str) -> Item {
        self.mesh.origin.host(&format!("/{name}/file"), StaticFile::new(600_000)).item()
    }

    /// An item of one frame that the relay has.
    fn held(&self, name: &str, seconds: u32) -> Item {
        let item = self.mesh.publish(&format!("/{name}"), 100, seconds);
        self.hold(&item);
        item
    }

    fn hold(&self, item: &Item) {
        self.mesh.fetch(RELAY, item);
        wait_until("the relay's copy", || self.mesh.daemon(RELAY).holds(item));
    }

    fn query(&self, item: &Item, flags: Flags) -> Query {
        let mut query = self.peer.query(&item.url, self.mesh.node(1));
        query.request.header.flags |= flags;
        query
    }

    /// Asks until a frame or an offer comes back.
    fn reply(&self, query: impl Fn() -> Query) -> Reply {
        let mut tags = Vec::new();
        wait_for("a reply", || {
            let query = query();
            tags.push(query.header().tag);
            self.peer.ask(&query);
            std::iter::from_fn(|| self.peer.receive()).find_map(|message| {
                let reply = match message {
                    Message::Frame(frame) => frame.reply,
                    Message::Offer(offer) => offer.reply,
                    _ => return None,
                };
                tags.contains(&reply.header.tag).then_some(reply)
            })
        })
    }
}
