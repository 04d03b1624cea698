//! The health of other routers, what gateways say of their uplinks, and which holders are not asked
//! for a while because of what they did.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};

use super::{Check, Fault, Health, Subject};
use crate::host::Endpoint;
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::{Condition, UplinkReport};

const PEERS: usize = 128;
/// 26 Mbit/s. Shorter times say more about the CPU than about the link.
const FAST_PIECE: Duration = Duration::from_millis(10);
/// Two transfers may share a link, so only a time of more than twice the best counts.
const MARGIN: u32 = 2;
/// 1.3 Mbit/s. A holder that is faster is always worth the uplink that it spares.
const SLOW_PIECE: Duration = Duration::from_millis(200);
/// The price of the uplink: a server must be so many times as fast as a slow holder to replace it.
const UPLINK_PRICE: u32 = 4;
/// What a piece is taken to need for each hop from a server that has not been timed: 10 Mbit/s.
const UNTIMED_PIECE: Duration = Duration::from_millis(25);
const HOLDERS: usize = 64;

#[derive(Clone, Copy)]
struct PieceTime {
    mean: Duration,
    hops: Hops,
    at: Time,
}

#[derive(Default)]
struct Peer {
    health: Health,
    /// A whole fetch has failed to reach it, and it has not answered since.
    is_lost: bool,
    /// Two radio links of one hop can differ tenfold, and no routing table says so.
    as_holder: Option<PieceTime>,
    /// The same with its uplink's share.
    as_server: Option<PieceTime>,
    /// When the mesh was last told to check it.
    warned: Option<Time>,
    /// It has announced itself since, so only the route there is broken.
    has_replied: bool,
    /// Its check has had only [`timers::CHECK_ALONE`].
    is_half_checked: bool,
    uplink: Option<Box<Uplink>>,
}

struct Uplink {
    report: UplinkReport,
    expires: Time,
    down_since: Option<Time>,
    /// A gateway never returns to an earlier run, so if reports do, some of them are replayed.
    doubted_until: Time,
}

pub(crate) struct Peers {
    all: BoundedMap<Addr, Peer>,
    /// The last report from each run of each gateway, so that none counts twice.
    serials: BoundedMap<(Addr, u32), u32>,
}

impl Peers {
    pub(crate) fn new() -> Self {
        Self { all: BoundedMap::new(PEERS), serials: BoundedMap::new(PEERS) }
    }

    fn entry(&mut self, addr: Addr) -> &mut Peer {
        self.all.touch_or_insert(addr, Peer::default)
    }

    pub(crate) fn condition(&self, addr: &Addr, now: Time) -> Condition {
        self.all.get(addr).map_or(Condition::Unknown, |it| it.health.condition(now))
    }

    /// Why it is down, and since when.
    pub(crate) fn fault(&self, addr: &Addr) -> Option<(Fault, Time)> {
        self.all.get(addr)?.health.fault
    }

    /// Its daemon has shown that it is alive.
    pub(crate) fn hear(&mut self, addr: Addr, now: Time) {
        self.entry(addr).health.hear(now);
    }

    pub(crate) fn time_reply(&mut self, addr: Addr, took: Duration) {
        self.entry(addr).health.time(took);
    }

    /// The time within which nearly all of its answers have come.
    pub(crate) fn usual(&self, addr: &Addr) -> Option<Duration> {
        self.all.get(addr)?.health.usual()
    }

    pub(crate) fn set_lost(&mut self, addr: Addr, is_lost: bool) {
        self.entry(addr).is_lost = is_lost;
    }

    pub(crate) fn is_lost(&self, addr: &Addr) -> bool {
        self.all.get(addr).is_some_and(|it| it.is_lost)
    }

    /// Whether something that has waited for `addr` since `began` should have heard from it.
    pub(crate) fn is_late(&self, addr: &Addr, began: Time, now: Time) -> bool {
        match self.all.get(addr).and_then(|it| it.health.heard).filter(|&heard| heard >= began) {
            Some(heard) => now.since(heard) >= timers::LATE_AGAIN,
            None => now.since(began) >= timers::LATE,
        }
    }

    /// The first part of a check, unless `server` is down already.
    pub(crate) fn suspect(&mut self, server: Endpoint, now: Time) -> Option<Check> {
        let peer = Some(self.entry(server.addr)).filter(|it| it.health.fault.is_none())?;
        let check = peer.health.begin_check(Subject::Peer(server), timers::CHECK_ALONE, now)?;
        peer.is_half_checked = true;
        Some(check)
    }

    /// The rest of a check, which waits `queue` longer for what may be only queued.
    pub(crate) fn check(&mut self, server: Endpoint, queue: Duration, now: Time) -> Option<Check> {
        let patience = (timers::CHECK - timers::CHECK_ALONE + queue).min(timers::CONNECT);
        self.entry(server.addr).health.begin_check(Subject::Peer(server), patience, now)
    }

    /// Takes the result of a check. Returns false if only its first part has failed.
    pub(crate) fn end_check(&mut self, addr: Addr, fault: Option<Fault>, now: Time) -> bool {
        let Peer { health, is_half_checked, is_lost, warned, has_replied, .. } = self.entry(addr);
        let is_around =
            *has_replied && warned.is_some_and(|at| now.since(at) < timers::WARNING_GAP);
        let is_half = std::mem::take(is_half_checked);
        health.is_checking = false;
        match fault {
            None => {
                *is_lost &= health.fault.is_none();
                health.hear(now);
            }
            Some(_) if health.heard >= health.checked => {}
            Some(Fault::Silent | Fault::NoRoute) if is_around => {}
            // A route may be changing, and a daemon restarting.
            Some(_) if is_half => return false,
            Some(fault) => health.fail(fault, now),
        }
        true
    }

    /// Whether a warning about `addr` is news. It then counts as given.
    pub(crate) fn note_warning(&mut self, addr: Addr, now: Time) -> bool {
        let peer = self.entry(addr);
        let is_news = peer.warned.is_none_or(|at| now.since(at) >= timers::WARNING_GAP);
        if is_news {
            (peer.warned, peer.has_replied) = (Some(now), false);
        }
        is_news
    }

    /// A new announcement of `server` has arrived.
    pub(crate) fn hear_announcement(&mut self, server: &Addr) {
        if let Some(peer) = self.all.get_mut(server) {
            peer.has_replied = true;
            peer.health.fault.take_if(|(fault, _)| matches!(fault, Fault::Silent | Fault::NoRoute));
        }
    }

    /// When it is next to be checked, if it is down.
    pub(crate) fn next_check(&self, addr: &Addr, wanted: bool, now: Time) -> Option<Time> {
        self.all.get(addr)?.health.next_check(wanted, now)
    }

    /// Whether `report` is later than all that have been taken from that run of the gateway.
    pub(crate) fn is_new_report(&self, gateway: Addr, report: &UplinkReport) -> bool {
        self.serials.get(&(gateway, report.run)).is_none_or(|&last| last < report.serial)
    }

    pub(crate) fn take_report(
        &mut self,
        gateway: Addr,
        report: UplinkReport,
        life: Duration,
        now: Time,
    ) {
        let is_known = self.serials.insert((gateway, report.run), report.serial).is_some();
        let doubted_until = match self.all.get(&gateway).and_then(|it| it.uplink.as_ref()) {
            Some(last) if is_known && last.report.run != report.run => now + timers::FAULT_LIFE,
            last => last.map_or(now, |it| it.doubted_until),
        };
        let since = self.uplink_down_since(&gateway, now).unwrap_or(now);
        let down_since =
            (report.condition == Condition::Down && now >= doubted_until).then_some(since);
        self.entry(gateway).uplink =
            Some(Box::new(Uplink { report, expires: now + life, down_since, doubted_until }));
    }

    fn uplink_of(&self, gateway: &Addr, now: Time) -> Option<&Uplink> {
        self.all.get(gateway)?.uplink.as_deref().filter(|it| now < it.expires)
    }

    /// The gateway's last report, to be repeated to a newcomer.
    pub(crate) fn report(&self, gateway: &Addr, now: Time) -> Option<&UplinkReport> {
        self.uplink_of(gateway, now).map(|it| &it.report)
    }

    pub(crate) fn uplink_down_since(&self, gateway: &Addr, now: Time) -> Option<Time> {
        self.uplink_of(gateway, now)?.down_since
    }

    pub(crate) fn uplink(&self, gateway: &Addr, now: Time) -> Condition {
        match self.uplink_of(gateway, now) {
            Some(Uplink { down_since: Some(_), .. }) => Condition::Down,
            Some(Uplink { report, .. }) if report.condition == Condition::Up => Condition::Up,
            _ => Condition::Unknown,
        }
    }

    pub(crate) fn time_piece(
        &mut self,
        from: (Addr, Hops),
        is_server: bool,
        time: Duration,
        now: Time,
    ) {
        let (peer, hops) = (self.entry(from.0), from.1);
        let slot = if is_server { &mut peer.as_server } else { &mut peer.as_holder };
        let mean = recent(*slot, now).map_or(time, |old| (3 * old.mean + time) / 4);
        *slot = Some(PieceTime { mean, hops, at: now });
    }

    /// The distance of `holder`, with a slow link counting as several hops of the fastest. `None`
    /// if it has not been timed lately.
    pub(crate) fn cost(&self, holder: &Addr, now: Time) -> Option<Hops> {
        let own = recent(self.all.get(holder)?.as_holder, now)?;
        let all = self.all.iter().filter_map(|(_, peer)| recent(peer.as_holder, now));
        let best = all.map(|time| time.mean / time.hops.0.max(1).into()).min()?;
        Some(Hops(own.mean.div_duration_f32(best.max(FAST_PIECE) * MARGIN).ceil() as u8))
    }

    /// Whether `holder` is so slow that `server`, which is `hops` away, is worth its uplink.
    pub(crate) fn is_outrun(
        &self,
        holder: &Addr,
        (server, hops): (&Addr, Hops),
        now: Time,
    ) -> bool {
        let Some(held) = self.all.get(holder).and_then(|it| recent(it.as_holder, now)) else {
            return false;
        };
        let timed = self.all.get(server).and_then(|it| recent(it.as_server, now));
        let served = timed.map_or(UNTIMED_PIECE * hops.0.into(), |it| it.mean);
        held.mean > SLOW_PIECE.max(served * UPLINK_PRICE)
    }
}

fn recent(time: Option<PieceTime>, now: Time) -> Option<PieceTime> {
    time.filter(|it| now.since(it.at) < timers::RATE_LIFE)
}

/// Why a holder is blocked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offence {
    /// It sent bytes that failed their checks.
    Forgery,
    /// It offers pieces, but does not send them. Every segment would wait for it in turn.
    Stall,
}

#[derive(Debug)]
pub(crate) struct Blocklist(BoundedMap<Addr, (Offence, Time)>);

impl Blocklist {
    pub(crate) fn new() -> Self {
        Self(BoundedMap::new(HOLDERS))
    }

    pub(crate) fn contains(&self, holder: &Addr, now: Time) -> bool {
        self.offence(holder, now).is_some()
    }

    /// A stall does not shorten the penalty for a forgery.
    pub(crate) fn block(&mut self, holder: Addr, offence: Offence, now: Time) {
        let penalty = match offence {
            Offence::Forgery => timers::FORGERY_PENALTY,
            Offence::Stall if self.offence(&holder, now) == Some(Offence::Forgery) => return,
            Offence::Stall => timers::STALL_PENALTY,
        };
        self.0.insert(holder, (offence, now + penalty));
    }

    /// Unblocks those that only stalled.
    pub(crate) fn forgive_stalls(&mut self) {
        let stalled = self.0.values_mut().iter_mut().filter(|it| it.0 == Offence::Stall);
        stalled.for_each(|(_, until)| *until = Time(0));
    }

    fn offence(&self, holder: &Addr, now: Time) -> Option<Offence> {
        self.0.get(holder).filter(|&&(_, until)| now < until).map(|&(offence, _)| offence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addr(last: u8) -> Addr {
        Addr::from(std::net::IpAddr::from([10, 0, 0, last]))
    }

    #[test]
    fn only_a_holder_that_is_much_slower_than_another_counts_as_farther_and_only_for_a_while() {
        let mut peers = Peers::new();
        for millis in (1..=200).rev() {
            let time = Duration::from_millis(millis.into());
            peers.time_piece((addr(millis), Hops(1)), false, time, Time(0));
        }
        assert_eq!(peers.all.len(), PEERS);
        let cost = |last, now| peers.cost(&addr(last), now).map_or(0, |hops| hops.0);
        assert_eq!([1, 20, 21, 90, 200].map(|last| cost(last, Time(0))), [1, 1, 2, 5, 0]);
        assert_eq!(cost(90, Time(0) + timers::RATE_LIFE), 0);
    }

    #[test]
    fn a_server_replaces_a_holder_only_while_it_is_worth_its_uplink() {
        let (mut peers, server, now) = (Peers::new(), addr(9), Time(0));
        for (holder, millis) in [(1, 150), (2, 300)] {
            peers.time_piece((addr(holder), Hops(1)), false, Duration::from_millis(millis), now);
        }
        let outrun = |peers: &Peers, hops| {
            [1, 2].map(|holder| peers.is_outrun(&addr(holder), (&server, Hops(hops)), now))
        };
        assert_eq!([outrun(&peers, 1), outrun(&peers, 4)], [[false, true], [false, false]]);
        peers.time_piece((server, Hops(1)), true, Duration::from_millis(100), now);
        assert_eq!(outrun(&peers, 1), [false, false]);
    }
}
