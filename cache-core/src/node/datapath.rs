//! The node's side of the kernel: what goes into the maps, and a stand-in for the programs where
//! there is no kernel.

use bytes::Bytes;
use cache_common::decision::{Tables, Verdict, decide};
use cache_common::maps::{
    Access, Features, HEARTBEAT_LIFE, Hint, IndexEntry, Policy, RateLimit, ServerDistance,
};
use cache_common::wire::{CacheList, CacheListEntry, Flags, Kind};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Outcome, Score, Time};

use super::EventContext;
use super::placement::NEEDED;
use crate::catalog::Entry;
use crate::wire::{Message, Query};
use crate::{Delivery, Source};

/// What became of a datagram at [`EventContext::intercept`].
#[derive(Clone, Debug, PartialEq)]
pub enum Interception {
    Pass,
    /// It goes on in this form, to another IP destination if it was redirected.
    Rewritten {
        datagram: Bytes,
        to: Option<Addr>,
    },
    /// The replies are among the node's actions.
    Answered,
    /// Give it to [`EventContext::handle_datagram`].
    HandUp,
}

/// The node's own tables, in place of the kernel's maps.
pub(super) struct OwnTables<'t, 'a> {
    turn: &'t mut EventContext<'a>,
    list: &'t CacheList,
    /// The daemon has already found that it cannot answer, and will not wait.
    missed: bool,
}

impl Tables for OwnTables<'_, '_> {
    fn held(&mut self, id: &ItemId) -> Option<IndexEntry> {
        self.turn
            .index_entry(id)
            .filter(|_| !self.missed)
            .map(|held| IndexEntry { framed: 1, ..held })
    }

    fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if self.missed { self.turn.known_hint(item, false) } else { self.turn.hint(item) }
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        self.turn.addresses().access(addr)
    }

    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        let (limit, now) = (self.turn.rate_limit(), self.turn.cx.now);
        self.turn
            .traffic
            .allowances
            .get_or_insert_mut(*to, Default::default)
            .spend(&limit, now, bytes)
    }

    fn cache_list(&mut self) -> &CacheList {
        self.list
    }
}

impl<'a> EventContext<'a> {
    /// What the kernel goes by for every item. Writing it is the heartbeat.
    pub fn policy(&mut self) -> Policy {
        let mut policy = self.base_policy();
        let seen = self.traffic.destinations.iter().map(|(addr, ())| *addr);
        let known = self.cx.state.servers.iter(self.cx.now).map(|server| server.addr);
        let mut servers = Vec::new();
        for addr in seen.chain(known) {
            if !servers.contains(&addr) {
                servers.push(addr);
            }
        }
        for (slot, addr) in servers.into_iter().take(policy.servers.len()).enumerate() {
            self.add_server(&mut policy, slot, addr);
        }
        policy
    }

    /// The index entry of an item, without frames, or of an extent.
    pub fn index_entry(&self, id: &ItemId) -> Option<IndexEntry> {
        let catalog = self.cx.catalog();
        let item = catalog.get(id).map(|entry| entry.item.held(self.is_own(entry)));
        item.or_else(|| catalog.files.held(id, self.is_own_extent(id)))
    }

    pub fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if let Some(fetch) = self.traffic.fetches.open(item).filter(|fetch| fetch.is_on_course())
            && self.scheme.profile(&self.cx).duties.any(Features::INTERCEPT)
        {
            // A request for a known holder never waits, but its pull can come through here.
            let score = if fetch.pieces.is_some() { NEEDED } else { Score(0) };
            return Some(Hint { expires: Time::NEVER, ask_daemon: 1, score, ..Hint::default() });
        }
        self.known_hint(item, true)
    }

    /// A fingerprint does not say whether it is a segment's or an item's.
    fn known_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        self.segment_hint(item, may_wait).or_else(|| self.scheme_hint(item))
    }

    /// `addr` has completed a TCP handshake, so until `until` no rate limit applies to it.
    pub fn mark_validated(&mut self, addr: Addr, until: Time) {
        self.traffic.allowances.get_or_insert_mut(addr, Default::default).proved_until = until;
    }

    /// Does to an arriving datagram what the eBPF programs would, by the same decision. A host
    /// without a kernel calls it at every hop, the last one too.
    pub fn intercept(
        &mut self,
        source: Source,
        destination: Addr,
        datagram: &Bytes,
    ) -> Interception {
        let passing = !self.addresses().is_local(&destination);
        let watches = passing && self.scheme.profile(&self.cx).duties.any(Features::WATCH_REPLIES);
        if !watches && datagram.get(2) != Some(&Kind::REQUEST.0) {
            return Interception::Pass;
        }
        match Message::parse(datagram) {
            Ok(Message::Request(query)) => return self.intercept_request(source, query),
            Ok(Message::Offer(offer)) => self.observe_reply(source, &offer.reply, &offer.list),
            Ok(Message::Frame(frame)) if frame.reply.is_first_datagram() => {
                self.observe_reply(source, &frame.reply, &CacheList::default());
            }
            _ => {}
        }
        Interception::Pass
    }

    fn intercept_request(&mut self, source: Source, mut query: Query) -> Interception {
        let (mut policy, now) = (self.base_policy(), self.cx.now);
        self.add_server(&mut policy, 0, query.request.server);
        let verdict =
            decide(&policy, now, &source.arrival(), &query.request, &mut self.tables(&query.list));
        match verdict {
            Verdict::Item { .. } | Verdict::Offer { .. } => {
                let Some(answer) = self.answer_from_store(query.header(), false) else {
                    return Interception::HandUp;
                };
                self.send_answer(source, &query, &answer, verdict, Flags::FROM_KERNEL);
                self.observe_request(source, &query.request, verdict.outcome());
                Interception::Answered
            }
            Verdict::HandUp => Interception::HandUp,
            Verdict::Redirect { .. } | Verdict::Join(_) => {
                self.apply_detour(source, &mut query, verdict);
                let to =
                    query.request.holder.some().filter(|_| verdict.outcome() == Outcome::Redirect);
                Interception::Rewritten { datagram: query.emit(Kind::REQUEST), to }
            }
            Verdict::Pass(outcome) => {
                let miss = matches!(outcome, Outcome::Miss | Outcome::Expired);
                if miss && policy.duties.any(Features::WATCH_REQUESTS) {
                    self.observe_request(source, &query.request, outcome);
                }
                Interception::Pass
            }
        }
    }

    /// The kernel's decision on a miss that the daemon sends on itself.
    pub(super) fn detour(&mut self, source: Source, query: &Query) -> Verdict {
        let (mut policy, mut request, now) = (self.base_policy(), query.request, self.cx.now);
        self.add_server(&mut policy, 0, request.server);
        policy.duties = policy.duties.without(Features::PUNT_MISSES);
        request.header.flags = request.header.flags.without(Flags::RELAY);
        let mut tables = OwnTables { missed: true, ..self.tables(&query.list) };
        match decide(&policy, now, &source.arrival(), &request, &mut tables) {
            // The kernel joined before the request reached the socket.
            Verdict::Join(entry) if query.list.entries().any(|it| it.addr == entry.addr) => {
                Verdict::Pass(Outcome::Miss)
            }
            verdict => verdict,
        }
    }

    pub(super) fn apply_detour(&mut self, source: Source, query: &mut Query, verdict: Verdict) {
        self.observe_request(source, &query.request, verdict.outcome());
        match verdict {
            Verdict::Redirect { holder } => {
                query.request.redirect(holder, self.addresses().toward(&holder))
            }
            Verdict::Join(entry) => {
                self.open_tunnel(&query.request, &query.list);
                query.join(entry);
            }
            _ => {}
        }
    }

    pub(super) fn tables<'t>(&'t mut self, list: &'t CacheList) -> OwnTables<'t, 'a> {
        OwnTables { turn: self, list, missed: false }
    }

    /// The policy, but for what it says of servers.
    pub(super) fn base_policy(&self) -> Policy {
        let (config, profile) = (self.config(), self.scheme.profile(&self.cx));
        let symmetric = config.delivery == Delivery::Symmetric;
        Policy {
            alive_until: Time(self.cx.now.0 + HEARTBEAT_LIFE),
            rate: self.rate_limit(),
            v4: config.addresses.v4,
            v6: config.addresses.v6,
            servers: Default::default(),
            trim: profile.trim,
            port: config.port,
            duties: profile.duties | Features::PUNT_MISSES.when(symmetric),
            score: profile.score.max(Score(config.settings.list_always.into())),
        }
    }

    fn add_server(&mut self, policy: &mut Policy, slot: usize, addr: Addr) {
        let hops = self.cx.distance(&addr).unwrap_or(Hops::UNKNOWN);
        policy.servers[slot] = ServerDistance { addr, hops, reserved: [0; 3] };
        policy.duties |= Features::PUNT_MISSES.when(self.socket_hop(&addr).is_some());
    }

    fn rate_limit(&self) -> RateLimit {
        let settings = self.cx.settings();
        let byte_cost = 1_000_000_000_u64.checked_div(settings.limit_rate.0).unwrap_or(0);
        RateLimit { byte_cost, burst: byte_cost * settings.limit_burst.0 }
    }

    /// The scheme's hint, less a holder that may not be asked.
    fn scheme_hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        let mut hint = self.scheme.hint(&mut self.cx, item)?;
        if self.is_distrusted(&hint.holder) || !self.addresses().allows(&hint.holder) {
            hint.holder = Addr::NONE;
        }
        Some(hint)
    }

    /// Whether this node is the item's server.
    pub(super) fn is_own(&self, entry: &Entry) -> bool {
        entry.distance == Hops(0) && self.config().serves.anything()
    }

    /// Whether this node is the server of the file that this segment or extent is of.
    pub(super) fn is_own_extent(&self, id: &ItemId) -> bool {
        let catalog = self.cx.catalog();
        let manifest = catalog.files.manifest_of(id).and_then(|id| catalog.get(&id));
        manifest.is_some_and(|entry| self.is_own(entry))
    }

    /// Whether a relay that wanted a copy this much would have stayed on a Cache_List.
    pub(super) fn survives_trim(
        &self,
        entry: CacheListEntry,
        route: Hops,
        from_server: bool,
    ) -> bool {
        let mut list = CacheList::default();
        list.0[0] = entry;
        list.trim(self.scheme.profile(&self.cx).trim, route, from_server).contains(0)
    }
}
