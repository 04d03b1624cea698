//! Runs a case on one network, and records what happened.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use super::case::{Case, Program, State};
use super::client::{self, Outcome};
use super::network::{Address, Network};
use super::origin::{Origin, Seen};
use super::script::{self, Visit};
use super::{partial, programs};

/// How long after its last client a cache may still be receiving.
pub const GRACE: Duration = Duration::from_secs(3);
/// An uplink that carries nothing for this long is taken to be done.
const QUIET: Duration = Duration::from_millis(40);

/// What one round of visits came to.
#[derive(Clone, Debug, Default)]
pub struct Round {
    pub outcomes: Vec<Outcome>,
    pub seen: Vec<Seen>,
    pub uplink_bytes: u64,
    /// The responses that the origin was still sending [`GRACE`] after the clients had gone.
    pub left_open: usize,
}

pub fn run(network: &Network, case: &Case, address: &Address) -> Vec<Round> {
    let mut origin = Origin::start(network.uplink.web(), address.hosts(), *case, false);
    let round = |(number, visits): (usize, &Vec<Visit>)| {
        if number > 0 {
            origin.change();
            // With no cache, silence ends in an error too, but only after two minutes.
            if case.state == State::Outage && network.has_daemons() {
                network.uplink.silence();
            } else if case.goes_away() {
                origin.stop();
            }
        }
        let before = network.uplink.bytes();
        let outcomes = scope(|scope| {
            let start = |visit| scope.spawn(move || make(network, visit, address));
            let clients: Vec<_> = visits.iter().map(start).collect();
            clients.into_iter().map(|client| client.join().expect("a client panicked")).collect()
        });
        let uplink_bytes = wait_for_quiet(network, &origin) - before;
        Round { outcomes, uplink_bytes, left_open: origin.answering(), seen: origin.take_seen() }
    };
    let rounds = script::rounds(case).iter().enumerate().map(round).collect();
    if case.goes_away() && network.has_daemons() {
        drop(origin);
        let _back = Origin::start(network.uplink.web(), address.hosts(), *case, false);
        network.end_outage();
    }
    rounds
}

/// What `visit` alone gets from the origin of `case`, before or after its change.
pub fn run_alone(
    network: &Network,
    case: &Case,
    changed: bool,
    visit: &Visit,
    address: &Address,
) -> Outcome {
    let _origin = Origin::start(network.uplink.web(), address.hosts(), *case, changed);
    make(network, visit, address)
}

fn make(network: &Network, visit: &Visit, address: &Address) -> Outcome {
    let (host, route) = network.route(&visit.case, address);
    let start = Instant::now();
    let mut outcome = match visit.case.program {
        Program::Builtin => host.enter(|| client::visit(visit, &route)),
        _ => programs::visit(host, visit, &route),
    };
    outcome.time = start.elapsed();
    if outcome.head.as_ref().is_some_and(|head| head.has("content-type", "multipart/byteranges")) {
        outcome.body = partial::join_parts(&outcome.body).unwrap_or_default();
    }
    outcome
}

/// Returns the uplink's count of bytes.
fn wait_for_quiet(network: &Network, origin: &Origin) -> u64 {
    let (start, mut bytes) = (Instant::now(), network.uplink.bytes());
    loop {
        sleep(QUIET);
        let before = std::mem::replace(&mut bytes, network.uplink.bytes());
        if (bytes == before && origin.answering() == 0) || start.elapsed() > GRACE {
            return bytes;
        }
    }
}
