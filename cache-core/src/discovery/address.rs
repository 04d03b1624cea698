//! Which of its addresses this node is known by. The host ranks them, and neighbours test them.

use cache_common::Addr;

use crate::tables::sort_short;
use crate::wire::{EchoResult, Probe};

/// After this many answers in a row without an echo, loss is no longer a likely cause.
const MISSES: u8 = 4;

/// The addresses that a router could be known by, the most likely first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AddressCandidates {
    /// Those that the mesh probably routes.
    pub likely: Vec<Addr>,
    /// Those to try if none of `likely` will do.
    pub fallback: Vec<Addr>,
    /// The operator chose `likely`, so faults are only reported.
    pub fixed: bool,
}

impl AddressCandidates {
    /// The IPv4 and the IPv6 address to use until neighbours have tested them.
    pub fn first(&self) -> [Addr; 2] {
        let all = if self.likely.is_empty() { &self.fallback } else { &self.likely };
        [true, false].map(|v4| all.iter().copied().find(|it| it.is_v4() == v4).unwrap_or_default())
    }

    /// The IPv4 and the IPv6 address that a node would end up with, given these findings.
    pub fn choose(&self, findings: &dyn AddressFindings) -> [Addr; 2] {
        let mut choice = AddressChoice::default();
        choice.set_candidates(self.clone());
        choice.reconsider(findings);
        choice.in_use()
    }
}

/// What other routers have shown about a router's addresses.
pub trait AddressFindings {
    /// How many routers' echoes arrive at `addr`.
    fn echoes(&self, addr: Addr) -> usize;

    /// Each router that has tried `addr` without success, and what it said.
    fn faults(&self, addr: Addr) -> Vec<(Addr, EchoResult)>;

    /// The gravest of the faults.
    fn fault(&self, addr: Addr) -> Option<AddressFault> {
        let worst = self.faults(addr).into_iter().min_by_key(|it| it.1 != EchoResult::Shared);
        worst.map(|(neighbour, result)| AddressFault { addr, neighbour, result })
    }

    /// Whether another router has `addr` too.
    fn is_shared(&self, addr: Addr) -> bool {
        self.fault(addr).is_some_and(|fault| fault.result == EchoResult::Shared)
    }

    /// As `echoes`, but none counts if another router has the address too.
    fn reach(&self, addr: Addr) -> usize {
        if self.is_shared(addr) { 0 } else { self.echoes(addr) }
    }
}

/// A neighbour's finding against an address that this node is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AddressFault {
    /// This node's address.
    pub addr: Addr,
    /// The neighbour, by its address on the link.
    pub neighbour: Addr,
    /// What the neighbour said. With [`EchoResult::Sent`], the echoes did not arrive.
    pub result: EchoResult,
}

pub(super) struct EchoTest {
    addr: Addr,
    /// `None` until the first answer.
    pub(super) result: Option<EchoResult>,
    /// The last question has had its echo.
    echoed: bool,
    pub(super) ever_echoed: bool,
    misses: u8,
}

impl EchoTest {
    pub(super) fn has_failed(&self) -> bool {
        self.result == Some(EchoResult::Shared) || self.misses >= MISSES
    }
}

/// What one neighbour has shown about each address.
#[derive(Default)]
pub(super) struct EchoTests(Vec<EchoTest>);

impl EchoTests {
    pub(super) fn get(&self, addr: &Addr) -> Option<&EchoTest> {
        self.0.iter().find(|test| test.addr == *addr)
    }

    pub(super) fn covers(&self, addresses: &[Addr]) -> bool {
        addresses.iter().all(|addr| self.get(addr).is_some())
    }

    /// The shortest run of missing echoes among `addresses`, if any has one.
    pub(super) fn fewest_misses(&self, addresses: &[Addr]) -> Option<u8> {
        let misses = addresses.iter().filter_map(|addr| Some(self.get(addr)?.misses));
        misses.filter(|&misses| misses > 0).min()
    }

    pub(super) fn start(&mut self, addresses: &[Addr], candidates: &AddressCandidates) {
        let AddressCandidates { likely, fallback, .. } = candidates;
        self.0.retain(|test| likely.contains(&test.addr) || fallback.contains(&test.addr));
        self.0.iter_mut().for_each(|test| test.echoed = false);
        for &addr in addresses {
            if self.get(&addr).is_none() {
                let (echoed, ever_echoed) = (false, false);
                self.0.push(EchoTest { addr, result: None, echoed, ever_echoed, misses: 0 });
            }
        }
    }

    pub(super) fn record_answer(&mut self, addr: Addr, result: EchoResult) {
        for test in self.0.iter_mut().filter(|test| test.addr == addr) {
            let missed =
                !test.echoed && !matches!(result, EchoResult::Untested | EchoResult::Shared);
            test.result = Some(result);
            test.misses = if missed { test.misses.saturating_add(1) } else { 0 };
        }
    }

    pub(super) fn record_echo(&mut self, addr: Addr) {
        for test in self.0.iter_mut().filter(|test| test.addr == addr) {
            (test.echoed, test.ever_echoed, test.misses) = (true, true, 0);
        }
    }
}

#[derive(Default)]
pub(crate) struct AddressChoice {
    pub(super) candidates: AddressCandidates,
    /// For IPv4 and for IPv6.
    chosen: [Addr; 2],
    /// A neighbour has reached it, so a new ranking does not displace it.
    proven: [bool; 2],
    /// Nobody reaches it, while the other family works.
    unused: [bool; 2],
}

impl AddressChoice {
    pub(super) fn set_candidates(&mut self, candidates: AddressCandidates) {
        for (family, first) in candidates.first().into_iter().enumerate() {
            let chosen = &self.chosen[family];
            let remains =
                candidates.likely.contains(chosen) || candidates.fallback.contains(chosen);
            if candidates.fixed || !(remains && self.proven[family]) && *chosen != first {
                (self.chosen[family], self.proven[family]) = (first, false);
                self.unused = [false; 2];
            }
        }
        self.candidates = candidates;
    }

    /// The IPv4 and the IPv6 address.
    pub(super) fn in_use(&self) -> [Addr; 2] {
        [0, 1].map(|family| if self.unused[family] { Addr::NONE } else { self.chosen[family] })
    }

    /// The candidates that could replace the choice for `family`, if that is in doubt.
    fn alternatives(&self, peers: &dyn AddressFindings, family: usize) -> Vec<Addr> {
        let AddressCandidates { likely, fallback, fixed } = &self.candidates;
        let (chosen, faulty) = (self.chosen[family], |addr: &Addr| peers.fault(*addr).is_some());
        if *fixed || !chosen.is_none() && !faulty(&chosen) {
            return Vec::new();
        }
        let fallback = if likely.iter().all(faulty) { &fallback[..] } else { &[] };
        let others = likely.iter().chain(fallback).copied();
        others.filter(|addr| addr.is_v4() == (family == 0) && *addr != chosen).collect()
    }

    /// What the next questions should list.
    pub(super) fn to_test(&self, peers: &dyn AddressFindings) -> Vec<Addr> {
        let mut others: Vec<_> = (0..2).flat_map(|it| self.alternatives(peers, it)).collect();
        // If there are more than fit, those that have failed make way.
        sort_short(&mut others, |addr| peers.fault(*addr).is_some());
        let chosen = self.chosen.into_iter().filter(|addr| !addr.is_none());
        chosen.chain(others).take(Probe::MAX_ADDRESSES).collect()
    }

    /// Whether there is anything to choose.
    pub(super) fn is_open(&self) -> bool {
        let AddressCandidates { likely, fallback, fixed } = &self.candidates;
        let count = |v4| likely.iter().chain(fallback).filter(|it| it.is_v4() == v4).count();
        !fixed && (count(true) > 1 || count(false) > 1)
    }

    /// `to_test`, and then the other candidates. A distant router can answer only to an address
    /// that works, so it must be given one before any is in doubt.
    pub(super) fn with_spares(&self, to_test: &[Addr], most: usize) -> Vec<Addr> {
        let all = self.candidates.likely.iter().chain(&self.candidates.fallback);
        to_test.iter().chain(all.filter(|it| !to_test.contains(it))).copied().take(most).collect()
    }

    /// Gives up an address only for one that more neighbours reach. While routes are still
    /// spreading, none is reached and nothing changes.
    ///
    /// A shared address is given up without that proof. None could come while both routers use it,
    /// because Linux drops an echo whose source is one of its own addresses.
    pub(super) fn reconsider(&mut self, peers: &dyn AddressFindings) {
        let merit = |addr| (!peers.is_shared(addr), peers.reach(addr));
        for family in 0..2 {
            for other in self.alternatives(peers, family) {
                if merit(other) > merit(self.chosen[family]) {
                    self.chosen[family] = other;
                }
            }
        }
        let reached = self.chosen.map(|addr| peers.reach(addr) > 0);
        for family in 0..2 {
            let faulty = peers.fault(self.chosen[family]).is_some();
            self.proven[family] = reached[family] || self.proven[family] && !faulty;
            let replaced = faulty && reached[1 - family] && !self.candidates.fixed;
            let stays_unused = self.unused[family] && self.proven[1 - family];
            self.unused[family] = !reached[family] && (replaced || stays_unused);
        }
        if self.in_use() == [Addr::NONE; 2] {
            self.unused = [false; 2];
        }
    }

    pub(super) fn faults(&self, peers: &dyn AddressFindings) -> Vec<AddressFault> {
        self.in_use().into_iter().filter_map(|addr| peers.fault(addr)).collect()
    }
}
