//! The health of origins by each route, and what that says of this node's own uplink.
//!
//! One dead origin is not a dead uplink. So when one is late, others that have answered before are
//! checked with it, and the uplink is down only if none of them answers.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use cache_common::Time;

use super::{Check, Fault, Health, Origin, Subject};
use crate::tables::sort_short;
use crate::timers;
use crate::wire::Condition;

const ORIGINS: usize = 128;
/// How many other hosts are checked with one that is late.
const WITNESSES: usize = 3;
/// No valid name is longer, with its port.
const MAX_NAME: usize = 260;

struct KnownOrigin {
    origin: Origin,
    /// By this node's own route.
    health: Health,
    /// When its fault was last seen.
    failed: Time,
    /// When a request last waited for it.
    wanted: Time,
    /// It took a request, and left that unanswered.
    stalled_until: Time,
    /// Whether the gateway last reached it, and when.
    by_gateway: Option<(bool, Time)>,
}

impl KnownOrigin {
    fn fault(&self, now: Time) -> Option<(Fault, Time)> {
        self.health.fault.filter(|_| now.since(self.failed) < timers::FAULT_LIFE)
    }

    /// An origin that fails at once is not down, since trying it costs nothing.
    fn is_down(&self, now: Time) -> bool {
        matches!(self.health.fault, Some((Fault::Silent, _)))
            && now.since(self.failed) < timers::CONNECT
    }

    fn next_check(&self, now: Time) -> Option<Time> {
        let is_wanted = self.is_down(now) && now.since(self.wanted) < timers::RECHECK.1;
        self.health.next_check(true, now).filter(|_| is_wanted)
    }

    fn host(&self) -> Option<IpAddr> {
        self.origin.addr.map(|addr| addr.ip())
    }

    fn is_loopback(&self) -> bool {
        self.host().is_some_and(|host| host.is_loopback())
    }

    fn is_public(&self) -> bool {
        self.origin.addr.is_some() && !self.origin.is_private
    }

    fn begin_check(&mut self, now: Time) -> Option<Check> {
        let patience =
            (self.health.usual().unwrap_or_default() * 2).clamp(timers::CHECK, timers::CONNECT);
        self.health.begin_check(Subject::Origin(self.origin.clone()), patience, now)
    }
}

/// The one that was used last comes first.
struct KnownOrigins(Vec<KnownOrigin>);

impl KnownOrigins {
    fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|it| it.origin.name == name)
    }

    fn get(&self, name: &str) -> Option<&KnownOrigin> {
        self.0.get(self.position(name)?)
    }

    fn get_mut(&mut self, name: &str) -> Option<&mut KnownOrigin> {
        self.position(name).map(|at| &mut self.0[at])
    }

    fn touch_or_insert(&mut self, origin: &Origin) -> &mut KnownOrigin {
        let known = self.position(&origin.name);
        if known != Some(0) {
            let entry = known.map(|at| self.0.remove(at)).unwrap_or_else(|| KnownOrigin {
                origin: origin.clone(),
                health: Health::default(),
                failed: Time(0),
                wanted: Time(0),
                stalled_until: Time(0),
                by_gateway: None,
            });
            self.0.truncate(ORIGINS - 1);
            self.0.insert(0, entry);
        }
        &mut self.0[0]
    }
}

pub(crate) struct Origins {
    all: KnownOrigins,
    uplink: Health,
    /// When something first failed, with nothing heard since.
    doubted: Option<Time>,
    /// One of the origins has a public address. The others then say nothing of the uplink.
    knows_public: bool,
}

impl Origins {
    pub(crate) fn new() -> Self {
        Self {
            all: KnownOrigins(Vec::new()),
            uplink: Health::default(),
            doubted: None,
            knows_public: false,
        }
    }

    fn entry(&mut self, origin: &Origin) -> Option<&mut KnownOrigin> {
        if origin.name.len() > MAX_NAME {
            return None;
        }
        let entry = self.all.touch_or_insert(origin);
        // A check may have begun with an address that has turned out dead.
        if origin.addr.is_some() && entry.health.heard.is_none() {
            (entry.origin.addr, entry.origin.is_private) = (origin.addr, origin.is_private);
        }
        self.knows_public |= entry.is_public();
        Some(entry)
    }

    /// Whether it lies beyond the uplink, as far as anything tells.
    fn is_beyond(&self, entry: &KnownOrigin) -> bool {
        !(entry.is_loopback() || self.knows_public && entry.origin.is_private)
    }

    fn is_named_beyond(&self, name: &str) -> bool {
        self.all.get(name).is_some_and(|entry| self.is_beyond(entry))
    }

    /// Where `name` last answered.
    pub(crate) fn address(&self, name: &str) -> Option<SocketAddr> {
        self.all.get(name).filter(|it| it.health.heard.is_some())?.origin.addr
    }

    /// A packet has come from it. `took` is the time of a handshake.
    pub(crate) fn hear(&mut self, origin: &Origin, took: Option<Duration>, now: Time) {
        let Some(entry) = self.entry(origin) else { return };
        if origin.addr.is_some() {
            (entry.origin.addr, entry.origin.is_private) = (origin.addr, origin.is_private);
        }
        entry.health.hear(now);
        if let Some(took) = took {
            entry.health.time(took);
        }
        if self.is_named_beyond(&origin.name) {
            if self.uplink.fault.is_some() {
                self.forget_faults();
            }
            self.uplink.hear(now);
            self.doubted = None;
        }
    }

    /// What went wrong during an outage was probably no fault of any origin's.
    pub(crate) fn forget_faults(&mut self) {
        for entry in &mut self.all.0 {
            entry.health.fault.take_if(|(fault, _)| *fault != Fault::Barred);
            entry.by_gateway.take_if(|(reached, _)| !*reached);
        }
        (self.uplink.fault, self.doubted) = (None, None);
    }

    /// It has left something unacknowledged for [`timers::LATE`].
    pub(crate) fn suspect(&mut self, origin: &Origin, now: Time) -> Vec<Check> {
        let Some(entry) = self.entry(origin) else { return Vec::new() };
        entry.wanted = now;
        if !entry.is_down(now) && !entry.health.awaits_check(now) {
            entry.health.fault = None;
        }
        let is_heard = entry.health.heard.is_some_and(|at| now.since(at) < timers::LATE);
        if is_heard || entry.health.next_check(true, now).is_some_and(|due| now < due) {
            return Vec::new();
        }
        let own = entry.begin_check(now);
        own.into_iter().chain(self.call_witnesses(origin, now)).collect()
    }

    /// Checks of the host that answered last, unless the state of the uplink is recent.
    pub(crate) fn verify_uplink(&mut self, now: Time) -> Vec<Check> {
        let is_recent = |at: Time| now.since(at) < timers::UPLINK_NEWS;
        let is_known = self.uplink.fault.is_some() || self.uplink.heard.is_some_and(is_recent);
        let answered = self.beyond().filter(|it| !is_known && it.health.heard.is_some());
        let last = answered.max_by_key(|it| it.health.heard).map(|it| it.origin.clone());
        last.map(|origin| self.suspect(&origin, now)).unwrap_or_default()
    }

    /// A connection to it has failed, or a check with `is_check`.
    pub(crate) fn fail(
        &mut self,
        origin: &Origin,
        fault: Fault,
        is_check: bool,
        now: Time,
    ) -> Vec<Check> {
        let uplink_heard = self.uplink.heard;
        let Some(entry) = self.entry(origin) else { return Vec::new() };
        let health = &mut entry.health;
        health.is_checking &= !is_check;
        // On a lossy link one lookup can take seconds, so beside a live uplink that proves nothing.
        let is_only_slow =
            fault == Fault::Silent && entry.origin.addr.is_none() && uplink_heard >= health.checked;
        if fault == Fault::Stalled {
            entry.stalled_until = now + timers::BACK_OFF;
        } else if !is_check || health.heard < health.checked && !is_only_slow {
            health.fail(fault, now);
            entry.failed = now;
        }
        // An origin that refuses every request is not to cost others a handshake each time.
        let is_cleared = self.uplink.heard >= self.uplink.checked
            && self.uplink.checked.is_some_and(|at| now.since(at) < timers::RECHECK.0);
        let is_telling =
            !is_check && !is_cleared && !matches!(fault, Fault::Barred | Fault::Stalled);
        let witnesses = if is_telling { self.call_witnesses(origin, now) } else { Vec::new() };
        self.judge(now);
        witnesses
    }

    /// A check of it has succeeded.
    pub(crate) fn pass(&mut self, origin: &Origin, took: Duration, now: Time) {
        let Some(entry) = self.entry(origin) else { return };
        entry.health.is_checking = false;
        self.hear(&Origin::named(origin.name.clone()), Some(took), now);
        self.judge(now);
    }

    /// Checks of other hosts, unless the uplink has just been heard or is known to be down.
    fn call_witnesses(&mut self, late: &Origin, now: Time) -> Vec<Check> {
        let is_heard = self.uplink.heard.is_some_and(|at| now.since(at) < timers::LATE);
        let is_judged = self.uplink.fault.is_some() || self.is_in_doubt(now);
        if is_heard || is_judged || !self.is_named_beyond(&late.name) {
            return Vec::new();
        }
        let late = self.all.get(&late.name).and_then(KnownOrigin::host);
        let mut known: Vec<_> = self.beyond().filter(|it| it.health.heard.is_some()).collect();
        sort_short(&mut known, |it| (it.fault(now).is_some(), std::cmp::Reverse(it.health.heard)));
        let (mut hosts, mut names) = (vec![late], Vec::new());
        for entry in known {
            if names.len() < WITNESSES && !hosts.contains(&entry.host()) {
                hosts.push(entry.host());
                names.push(entry.origin.name.clone());
            }
        }
        (self.doubted, self.uplink.checked) = (self.doubted.or(Some(now)), Some(now));
        names.iter().filter_map(|name| self.all.get_mut(name)?.begin_check(now)).collect()
    }

    fn beyond(&self) -> impl Iterator<Item = &KnownOrigin> {
        self.all.0.iter().filter(|it| self.is_beyond(it))
    }

    /// Whether checks that began with the doubt are still under way.
    fn is_in_doubt(&self, now: Time) -> bool {
        let Some(began) = self.doubted.and(self.uplink.checked) else { return false };
        let is_witness =
            |it: &KnownOrigin| it.health.checked.is_some_and(|at| at.since(began) < timers::LATE);
        self.beyond().any(|it| it.health.awaits_check(now) && is_witness(it))
    }

    fn judge(&mut self, now: Time) {
        let Some(doubted) = self.doubted.filter(|_| !self.is_in_doubt(now)) else { return };
        let counts =
            |entry: &KnownOrigin| match entry.fault(now).filter(|_| entry.failed >= doubted)? {
                (Fault::Barred, _) => None,
                // Its name server may only be slow.
                (Fault::Silent, since)
                    if entry.origin.addr.is_none() && now.since(since) < timers::CHECK =>
                {
                    None
                }
                (fault, _) => Some((fault, entry.host(), entry.health.heard.is_some())),
            };
        let failed: Vec<_> = self.beyond().filter_map(counts).collect();
        let Some(&(fault, addr, has_answered)) = failed.first() else { return };
        let are_several = failed[1..].iter().any(|it| it.1.is_none() || it.1 != addr);
        // With no witness, it takes a host that used to answer and does not even refuse.
        if are_several || has_answered && fault != Fault::Refused {
            self.uplink.fail(fault, now);
        } else {
            self.uplink.heard = None;
        }
    }

    pub(crate) fn uplink(&self, now: Time) -> Condition {
        match self.uplink.condition(now) {
            Condition::Up if self.is_in_doubt(now) => Condition::Suspect,
            condition => condition,
        }
    }

    /// Why the uplink is down, and since when.
    pub(crate) fn uplink_fault(&self) -> Option<(Fault, Time)> {
        self.uplink.fault
    }

    /// Whether anything beyond the uplink, or `name` itself, has been heard since `time`.
    pub(crate) fn is_heard_since(&self, name: &str, time: Time) -> bool {
        self.uplink.heard.max(self.all.get(name).and_then(|it| it.health.heard)) > Some(time)
    }

    /// Whether the uplink has a say in reaching `name`.
    pub(crate) fn needs_uplink(&self, name: &str) -> bool {
        self.all.get(name).is_none_or(|entry| self.is_beyond(entry))
    }

    pub(crate) fn fault(&self, name: &str, now: Time) -> Option<(Fault, Time)> {
        self.all.get(name)?.fault(now)
    }

    /// By this node's own route, whatever the uplink does.
    pub(crate) fn condition(&self, name: &str, now: Time) -> Condition {
        let Some(entry) = self.all.get(name) else { return Condition::Unknown };
        match entry.health.condition(now) {
            Condition::Down if !entry.is_down(now) => Condition::Unknown,
            condition => condition,
        }
    }

    /// Whether it has been heard within [`timers::CHECK`].
    pub(crate) fn is_heard(&self, name: &str, now: Time) -> bool {
        self.all
            .get(name)
            .and_then(|it| it.health.heard)
            .is_some_and(|at| now.since(at) < timers::CHECK)
    }

    pub(crate) fn is_stalled(&self, name: &str, now: Time) -> bool {
        self.all.get(name).is_some_and(|it| now < it.stalled_until)
    }

    /// It has sent a response.
    pub(crate) fn end_stall(&mut self, name: &str) {
        self.all.get_mut(name).into_iter().for_each(|it| it.stalled_until = Time(0));
    }

    /// An origin that is reached needs no entry, unless that `is_news`.
    pub(crate) fn set_by_gateway(&mut self, name: &str, reached: bool, is_news: bool, now: Time) {
        if !reached || is_news || self.all.get(name).is_some() {
            let entry = self.entry(&Origin::named(name.to_owned()));
            entry.into_iter().for_each(|it| it.by_gateway = Some((reached, now)));
        }
    }

    /// Whether the gateway has reached `name` after `time`, and lately.
    pub(crate) fn is_reached_since(&self, name: &str, time: Time, now: Time) -> bool {
        let last = self.all.get(name).and_then(|it| it.by_gateway);
        last.is_some_and(|(reached, at)| reached && at > time && now.since(at) < timers::FAULT_LIFE)
    }

    pub(crate) fn by_gateway(&self, name: &str, now: Time) -> Condition {
        match self.all.get(name).and_then(|it| it.by_gateway) {
            Some((true, at)) if now.since(at) < timers::FAULT_LIFE => Condition::Up,
            Some((false, at)) if now.since(at) < timers::BACK_OFF => Condition::Down,
            _ => Condition::Unknown,
        }
    }

    /// When [`Self::recheck`] is next due.
    pub(crate) fn next_check(&self, watches_uplink: bool, now: Time) -> Option<Time> {
        match self.uplink.next_check(false, now) {
            Some(due) => watches_uplink.then_some(due),
            None => self.all.0.iter().filter_map(|entry| entry.next_check(now)).min(),
        }
    }

    /// The checks that are due: of the uplink if that is down, and else of origins that are.
    pub(crate) fn recheck(&mut self, watches_uplink: bool, now: Time) -> Vec<Check> {
        if self.next_check(watches_uplink, now).is_none_or(|due| now < due) {
            return Vec::new();
        }
        if self.uplink.fault.is_some() {
            return Vec::from_iter(self.recheck_uplink(now));
        }
        let due = self.all.0.iter_mut().filter(|it| it.next_check(now).is_some_and(|at| at <= now));
        due.take(WITNESSES).filter_map(|entry| entry.begin_check(now)).collect()
    }

    /// Checks the host that has waited longest for that, among those that used to answer if any did.
    fn recheck_uplink(&mut self, now: Time) -> Option<Check> {
        self.uplink.checked = Some(now);
        let is_barred = |it: &KnownOrigin| matches!(it.health.fault, Some((Fault::Barred, _)));
        let mut hosts: Vec<_> = self.beyond().filter(|it| !is_barred(it)).collect();
        sort_short(&mut hosts, |it| std::cmp::Reverse(it.health.heard));
        let known = hosts.iter().filter(|it| it.health.heard.is_some()).count();
        hosts.truncate(if known > 0 { known.min(WITNESSES) } else { WITNESSES });
        let name = hosts.into_iter().min_by_key(|it| it.health.checked)?.origin.name.clone();
        let check = self.all.get_mut(&name)?.begin_check(now)?;
        Some(Check { attempts: timers::RECHECK_ATTEMPTS, minds_queue: false, ..check })
    }
}
