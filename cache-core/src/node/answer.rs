//! Answering a request: with frames through its Cache_List, an offer, or a notice.

use bytes::Bytes;
use cache_common::decision::{self, Verdict};
use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListMask, Flags, Header, Reply};
use cache_common::{Addr, Hops, ItemId, Time};

use super::fetch::{Fetch, Waiter};
use super::request::MEMORY;
use super::{EventContext, Via};
use crate::catalog::PIECES_EXPIRE;
use crate::pieces::SEGMENT_LEN;
use crate::wire::{Notice, NoticeBody, Offer, Query, frames};
use crate::{Counter, Descriptor, Endpoint, Expiry, Source};

pub(super) struct Sent {
    id: ItemId,
    answer: Answer,
    at: Time,
}

/// What a request is answered with.
#[derive(Clone)]
pub(super) struct Answer {
    pub held: IndexEntry,
    /// The whole of a small item. Without it the answer is an offer.
    pub bytes: Option<Bytes>,
    /// The holder and its distance, if this node is passing on what it fetched from the mesh.
    pub upstream: Option<(Addr, Hops)>,
}

impl Answer {
    pub fn of(item: &Descriptor, from_server: bool) -> Self {
        // A reply gives the time left by a wrapping difference, so a stale item's stays true.
        let held = IndexEntry { expires: Time(item.expiry.0 as u64), ..item.held(from_server) };
        Self { held, bytes: None, upstream: None }
    }

    /// Of an item whose length and version only a pull will tell. Until its head is here, it
    /// `expires` now.
    pub fn unknown(expires: Time, from_server: bool) -> Self {
        let flags = Flags::FROM_SERVER.when(from_server);
        Self {
            held: IndexEntry { expires, flags, ..IndexEntry::default() },
            bytes: None,
            upstream: None,
        }
    }

    /// An offer of pieces, which never go stale.
    pub fn of_segment(from_server: bool) -> Self {
        let mut answer = Self::unknown(PIECES_EXPIRE, from_server);
        (answer.held.len, answer.held.flags) = (SEGMENT_LEN, answer.held.flags | Flags::PIECES);
        answer
    }

    /// An offer of what `fetch` has begun to bring.
    pub fn in_flight(fetch: &Fetch, now: Time) -> Self {
        if fetch.pieces.is_none() {
            return Self::unknown(fetch.begun.map_or(now, Expiry::time), false).through(fetch);
        }
        // An offer in this router's own name keeps the Cache_List behind it.
        let relays = fetch.flags.any(Flags::RELAY);
        if relays { Self::of_segment(false).through(fetch) } else { Self::of_segment(false) }
    }

    /// The same, as the outcome of `fetch`.
    pub fn through(mut self, fetch: &Fetch) -> Self {
        let provenance = &fetch.provenance;
        self.upstream = provenance.holder.some().map(|holder| (holder, provenance.hops));
        self.held.flags |= Flags::FROM_SERVER
            .when(matches!(provenance.via, Via::Server | Via::Origin))
            | Flags::REDIRECTED.when(provenance.via == Via::Redirect);
        self
    }
}

impl EventContext<'_> {
    pub(super) fn sent_before(&mut self, header: &Header) -> Option<Answer> {
        let sent = self.traffic.sent.peek(&(header.requester, header.tag.get()))?;
        let recent = sent.id == header.id && self.cx.now.since(sent.at) < MEMORY;
        // A requester that rules out interception has found fault with what it was sent.
        let spurned = sent.answer.upstream.is_some() && header.flags.any(Flags::NO_INTERCEPT);
        (recent && !spurned).then(|| sent.answer.clone())
    }

    /// The answer that the store has for `request`.
    pub(super) fn answer_from_store(&mut self, request: &Header, stale_ok: bool) -> Option<Answer> {
        if request.flags.any(Flags::PIECES) {
            return self.offer_run(request);
        }
        let id = &request.id;
        let entry = self.cx.catalog().get(id)?;
        if !stale_ok && !entry.item.expiry.is_fresh(self.cx.now) {
            return None;
        }
        let mut answer = Answer::of(&entry.item, self.is_own(entry));
        if answer.held.is_small() {
            answer.bytes = self.cx.host.small_item(id);
            if answer.bytes.is_none() {
                if self.cx.host.has_lost(id) {
                    self.remove(id);
                }
                return None;
            }
        }
        Some(answer)
    }

    /// Sends frames through the Cache_List, or an offer (Zhao and Cao, phases 2 and 3).
    pub(super) fn answer(&mut self, source: Source, query: &Query, answer: &Answer) {
        let mut request = query.request;
        request.header.flags |= Flags::OFFER_ONLY.when(answer.bytes.is_none());
        // The rate limit is charged to whoever gets the bytes.
        request.header.requester = way_back(source, query.header()).addr;
        // What is only passing through here can be pulled from here alone.
        if answer.upstream.is_some() && answer.bytes.is_none() {
            request.tail.list_len = 0;
        }
        let (policy, distance) = (self.base_policy(), source.hops(request.header.prefix.hops));
        let mut tables = self.tables(&query.list);
        let verdict = decision::tunnel(&policy, distance, &request, answer.held, &mut tables);
        if let Verdict::Item { kept, .. } | Verdict::Offer { kept, .. } = verdict {
            let trimmed = u32::from(request.tail.list_len).saturating_sub(kept.0.count_ones());
            self.cx.state.counters.add(Counter::Trimmed, trimmed.into());
        }
        self.send_answer(source, query, answer, verdict, Flags::NONE);
    }

    /// Carries out an item or offer verdict, with `flags` set in the reply.
    pub(super) fn send_answer(
        &mut self,
        source: Source,
        query: &Query,
        answer: &Answer,
        verdict: Verdict,
        flags: Flags,
    ) {
        let (Verdict::Item { kept, .. } | Verdict::Offer { kept, .. }) = verdict else { return };
        let header = query.header();
        let own = (self.addresses().toward(&header.requester), Hops(0));
        let (holder, beyond) = answer.upstream.unwrap_or(own);
        let distance = source.hops(header.prefix.hops) + beyond;
        let mut reply =
            Reply::offer(&query.request, distance, kept, holder, &answer.held, self.cx.now);
        reply.header.prefix.hops = beyond;
        reply.header.flags |= flags;
        let back = way_back(source, header);

        if let (Verdict::Item { frames: wanted, stop, .. }, Some(bytes)) = (verdict, &answer.bytes)
        {
            let to = if kept == CacheListMask::NOBODY { back } else { self.peer(stop) };
            return frames(reply, bytes, wanted).for_each(|frame| self.send(to, frame));
        }
        if matches!(verdict, Verdict::Offer { limited: true, .. }) {
            self.cx.count(Counter::RateLimited);
        }
        reply.header.flags |=
            header.flags & Flags::RELAY | Flags::RELAY.when(answer.upstream.is_some());
        self.send(back, Offer { reply, list: query.list }.emit());
    }

    /// Answers those that waited for `fetch`.
    pub(super) fn answer_waiters(&mut self, fetch: &mut Fetch, answer: &Answer) {
        for Waiter { source, query } in std::mem::take(&mut fetch.waiters) {
            self.cx.count(Counter::Answered);
            self.answer(source, &query, answer);
            self.observe_relayed(source, &query, answer);
            if answer.bytes.is_some() {
                let (header, at) = (query.header(), self.cx.now);
                let sent = Sent { id: header.id, answer: answer.clone(), at };
                self.traffic.sent.put((header.requester, header.tag.get()), sent);
            }
        }
    }

    pub(super) fn notify(&mut self, source: Source, header: &Header, news: NoticeBody) {
        self.send(way_back(source, header), Notice::new(header, news).emit());
    }
}

/// Where answers to a request go.
pub(super) fn way_back(source: Source, header: &Header) -> Endpoint {
    if header.flags.any(Flags::RELAY) {
        source.endpoint()
    } else {
        Endpoint::routed(header.requester, header.port.get())
    }
}
