//! What the eBPF programs would do with a datagram, by the same decision.

use bytes::Bytes;
use cache_common::decision::{Tables, Verdict, decide};
use cache_common::maps::{Access, Features, Hint, IndexEntry};
use cache_common::wire::{CacheList, Flags, Kind};
use cache_common::{Addr, Fingerprint, ItemId, Outcome};

use super::Datapath;
use crate::Source;
use crate::node::{policy, responder};
use crate::wire::{Message, Query};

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
        let passing = !self.env.addresses().is_local(&destination);
        let watches = passing && self.env.profile().duties.any(Features::WATCH_REPLIES);
        if !watches && datagram.get(2) != Some(&Kind::REQUEST.0) {
            return Interception::Pass;
        }
        match Message::parse(datagram) {
            Ok(Message::Request(query)) => return self.intercept_request(source, query),
            Ok(Message::Offer(offer)) => {
                self.observer.observe_reply(self.env, source, &offer.reply, &offer.list)
            }
            Ok(Message::Frame(frame)) if frame.reply.is_first_datagram() => {
                self.observer.observe_reply(self.env, source, &frame.reply, &CacheList::default());
            }
            _ => {}
        }
        Interception::Pass
    }

    fn intercept_request(&mut self, source: Source, mut query: Query) -> Interception {
        let (mut policy, now) = (policy::base(self.env), self.env.now);
        policy::add_server(self.env, &mut policy, 0, query.request.server);
        let mut tables = OwnTables { datapath: self, list: &query.list, missed: false };
        let verdict = decide(&policy, now, &source.arrival(), &query.request, &mut tables);
        match verdict {
            Verdict::Item { .. } | Verdict::Offer { .. } => {
                let Some(answer) = self.store.answer(self.env, query.header(), false) else {
                    return Interception::HandUp;
                };
                responder::send_answer(
                    self.env,
                    source,
                    &query,
                    &answer,
                    verdict,
                    Flags::FROM_KERNEL,
                );
                self.observer.observe_request(self.env, source, &query.request, verdict.outcome());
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
                    self.observer.observe_request(self.env, source, &query.request, outcome);
                }
                Interception::Pass
            }
        }
    }

    /// The kernel's decision on a miss that the daemon sends on itself.
    pub(crate) fn detour(&mut self, source: Source, query: &Query) -> Verdict {
        let (mut policy, mut request, now) = (policy::base(self.env), query.request, self.env.now);
        policy::add_server(self.env, &mut policy, 0, request.server);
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
        self.observer.observe_request(self.env, source, &query.request, verdict.outcome());
        match verdict {
            Verdict::Redirect { holder } => {
                query.request.redirect(holder, self.env.addresses().toward(&holder))
            }
            Verdict::Join(entry) => {
                self.observer.tunnels.open(self.env, &query.request, &query.list);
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
        let entry = super::index_entry(self.datapath.env, id).filter(|_| !self.missed);
        entry.map(|entry| IndexEntry { framed: 1, ..entry })
    }

    fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if self.missed { self.datapath.known_hint(item, false) } else { self.datapath.hint(item) }
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        self.datapath.env.addresses().access(addr)
    }

    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        self.datapath.responder.spend(self.datapath.env, to, bytes)
    }

    fn cache_list(&mut self) -> &CacheList {
        self.list
    }
}
