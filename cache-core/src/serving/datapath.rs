//! The node's side of the kernel: what goes into the policy and hint maps, and, where there is no
//! kernel, what the eBPF programs would do with a datagram, by the same decision.

use bytes::Bytes;
use cache_common::decision::{Tables, Verdict, decide};
use cache_common::maps::{Access, Features, Hint, IndexEntry, Policy};
use cache_common::wire::{CacheList, Flags, Kind};
use cache_common::{Addr, Fingerprint, ItemId, Outcome, Score, Time};

use crate::context::NodeContext;
use crate::delivery::{Observer, Responder, policy, responder};
use crate::fetch::{FetchContext, Fetches, Readers};
use crate::host::Source;
use crate::pieces::padded;
use crate::placement::{Contents, NEEDED, admission};
use crate::wire::{Message, Query};

/// The parts that the kernel's decision depends on. It can see fetches, but not move them.
pub(crate) struct Datapath<'a, 'e> {
    node: &'a mut NodeContext<'e>,
    contents: &'a mut Contents,
    responder: &'a mut Responder,
    observer: &'a mut Observer,
    fetches: &'a Fetches,
    readers: &'a Readers,
}

impl<'a, 'e> Datapath<'a, 'e> {
    pub(crate) fn of(cx: &'a mut FetchContext<'_, 'e>) -> Self {
        let FetchContext { node, contents, responder, observer, fetches, readers, .. } = cx;
        Self { node, contents, responder, observer, fetches, readers }
    }
}

pub(crate) fn index_entry(node: &NodeContext, id: &ItemId) -> Option<IndexEntry> {
    let catalog = node.catalog();
    let item = catalog.get(id).map(|entry| entry.item.index_entry(admission::is_own(node, entry)));
    item.or_else(|| catalog.files.index_entry(id, admission::is_own_extent(node, id)))
}

impl Datapath<'_, '_> {
    pub(crate) fn policy(&mut self) -> Policy {
        let mut policy = policy::base(self.node);
        let seen = self.observer.destinations();
        let known = self.node.shared.state.servers.iter(self.node.now).map(|server| server.addr);
        let mut servers = Vec::new();
        for addr in seen.chain(known) {
            if !servers.contains(&addr) {
                servers.push(addr);
            }
        }
        for (slot, addr) in servers.into_iter().take(policy.servers.len()).enumerate() {
            policy::add_server(self.node, &mut policy, slot, addr);
        }
        policy
    }

    pub(crate) fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if let Some(fetch) = self.fetches.open(item).filter(|fetch| fetch.is_on_course())
            && self.node.profile().duties.any(Features::INTERCEPT)
        {
            // A request for a known holder never waits, but its pull can come through here.
            let score = if fetch.pieces.is_some() { NEEDED } else { Score(0) };
            return Some(Hint { expires: Time::NEVER, ask_daemon: 1, score, ..Hint::default() });
        }
        self.known_hint(item, true)
    }

    /// A fingerprint does not say whether it is a segment's or an item's.
    pub(super) fn known_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        self.segment_hint(item, may_wait).or_else(|| self.scheme_hint(item))
    }

    /// What the kernel should do with a passing request for the segment with this fingerprint.
    /// With `may_wait`, the daemon would like to see it if it has the pieces on their way.
    fn segment_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        let (id, plain) = (padded(item), Hint { expires: Time::NEVER, ..Hint::default() });
        if id.segment(id.position()) != id {
            return None;
        }
        let expected = self.readers.watch(item);
        if expected || may_wait && self.contents.recent.has_segment(item) {
            let intercepts = self.node.profile().duties.any(Features::INTERCEPT);
            let score = if expected { NEEDED } else { Score(0) };
            return intercepts.then_some(Hint { ask_daemon: may_wait.into(), score, ..plain });
        }
        self.contents.placement.hint(self.node, &id)
    }

    /// The scheme's hint, less a holder that may not be asked.
    fn scheme_hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        let mut hint = self.node.scheme.hint(&mut self.node.shared, item)?;
        if self.node.is_blocked(&hint.holder) || !self.node.addresses().allows(&hint.holder) {
            hint.holder = Addr::NONE;
        }
        Some(hint)
    }
}

/// What became of a datagram at [`intercept`](crate::EventContext::intercept).
#[derive(Clone, Debug, PartialEq)]
pub enum Interception {
    /// It goes on unchanged.
    Pass,
    /// It goes on in this form, to another IP destination if it was redirected.
    Rewritten {
        /// The new UDP payload.
        datagram: Bytes,
        /// The holder that it was redirected to.
        to: Option<Addr>,
    },
    /// The replies are among the node's actions.
    Answered,
    /// It is punted: give it to [`handle_datagram`](crate::EventContext::handle_datagram).
    HandUp,
}

impl Datapath<'_, '_> {
    pub(crate) fn intercept(
        &mut self,
        source: Source,
        destination: Addr,
        datagram: &Bytes,
    ) -> Interception {
        let passing = !self.node.addresses().is_local(&destination);
        let watches = passing && self.node.profile().duties.any(Features::WATCH_REPLIES);
        if !watches && datagram.get(2) != Some(&Kind::REQUEST.0) {
            return Interception::Pass;
        }
        match Message::parse(datagram) {
            Ok(Message::Request(query)) => return self.intercept_request(source, query),
            Ok(Message::Offer(offer)) => {
                self.observer.observe_reply(self.node, source, &offer.reply, &offer.list)
            }
            Ok(Message::Frame(frame)) if frame.reply.is_first_datagram() => {
                self.observer.observe_reply(self.node, source, &frame.reply, &CacheList::default());
            }
            _ => {}
        }
        Interception::Pass
    }

    fn intercept_request(&mut self, source: Source, mut query: Query) -> Interception {
        let (mut policy, now) = (policy::base(self.node), self.node.now);
        policy::add_server(self.node, &mut policy, 0, query.request.server);
        let mut tables = OwnTables { datapath: self, list: &query.list, missed: false };
        let verdict = decide(&policy, now, &source.arrival(), &query.request, &mut tables);
        match verdict {
            Verdict::Item { .. } | Verdict::Offer { .. } => {
                let Some(answer) = self.contents.answer(self.node, query.header(), false) else {
                    return Interception::HandUp;
                };
                responder::send_answer(
                    self.node,
                    source,
                    &query,
                    &answer,
                    verdict,
                    Flags::FROM_KERNEL,
                );
                self.observer.observe_request(self.node, source, &query.request, verdict.outcome());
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
                    self.observer.observe_request(self.node, source, &query.request, outcome);
                }
                Interception::Pass
            }
        }
    }

    /// The kernel's decision on a miss that the daemon sends on itself.
    pub(crate) fn detour(&mut self, source: Source, query: &Query) -> Verdict {
        let (mut policy, mut request, now) =
            (policy::base(self.node), query.request, self.node.now);
        policy::add_server(self.node, &mut policy, 0, request.server);
        policy.duties = policy.duties.without(Features::PUNT_MISSES);
        request.header.flags = request.header.flags.without(Flags::RELAY);
        let mut tables = OwnTables { datapath: self, list: &query.list, missed: true };
        match decide(&policy, now, &source.arrival(), &request, &mut tables) {
            // The kernel joined before the request reached the socket.
            Verdict::Join(entry) if query.list.entries().any(|it| it.addr == entry.addr) => {
                Verdict::Pass(Outcome::Miss)
            }
            verdict => verdict,
        }
    }

    pub(crate) fn apply_detour(&mut self, source: Source, query: &mut Query, verdict: Verdict) {
        self.observer.observe_request(self.node, source, &query.request, verdict.outcome());
        match verdict {
            Verdict::Redirect { holder } => {
                query.request.redirect(holder, self.node.addresses().toward(&holder))
            }
            Verdict::Join(entry) => {
                self.observer.tunnels.open(self.node, &query.request, &query.list);
                query.join(entry);
            }
            _ => {}
        }
    }
}

/// The node's own tables, in place of the kernel's maps.
struct OwnTables<'t, 'a, 'e> {
    datapath: &'t mut Datapath<'a, 'e>,
    list: &'t CacheList,
    /// The daemon has already found that it cannot answer, and will not wait.
    missed: bool,
}

impl Tables for OwnTables<'_, '_, '_> {
    fn held(&mut self, id: &ItemId) -> Option<IndexEntry> {
        let entry = index_entry(self.datapath.node, id).filter(|_| !self.missed);
        entry.map(|entry| IndexEntry { framed: 1, ..entry })
    }

    fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if self.missed { self.datapath.known_hint(item, false) } else { self.datapath.hint(item) }
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        self.datapath.node.addresses().access(addr)
    }

    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        self.datapath.responder.spend(self.datapath.node, to, bytes)
    }

    fn cache_list(&mut self) -> &CacheList {
        self.list
    }
}
