//! Sending answers: frames through the Cache_List, an offer, or a notice.

use bytes::Bytes;
use cache_common::decision::{Tables, Verdict};
use cache_common::maps::{Access, Hint, IndexEntry, TokenBucket};
use cache_common::wire::{CacheList, CacheListMask, Flags, Header, Reply};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Time, decision};

use super::policy;
use crate::context::{NodeContext, RequestName};
use crate::host::{Counter, Endpoint, Source};
use crate::item::{Expiry, Head, Seal};
use crate::pieces::File;
use crate::placement::Answer;
use crate::tables::BoundedMap;
use crate::timers;
use crate::wire::{Notice, NoticeBody, Offer, Query, frames};

struct SentItem {
    id: ItemId,
    answer: Answer,
    at: Time,
}

pub(crate) struct Responder {
    /// Small items sent but not kept, so that lost frames come from the same version.
    sent: BoundedMap<RequestName, SentItem>,
    token_buckets: BoundedMap<Addr, TokenBucket>,
}

impl Responder {
    pub(crate) fn new() -> Self {
        Self { sent: BoundedMap::new(64), token_buckets: BoundedMap::new(1024) }
    }

    pub(crate) fn sent_before(&self, node: &NodeContext, header: &Header) -> Option<Answer> {
        let sent = self.sent.get(&(header.requester, header.tag.get()))?;
        let recent = sent.id == header.id && node.now.since(sent.at) < timers::REQUEST_MEMORY;
        // A requester that rules out interception has found fault with what it was sent.
        let rejected = sent.answer.upstream.is_some() && header.flags.any(Flags::NO_INTERCEPT);
        // Another router's copy may have expired since it passed.
        let IndexEntry { expires, flags, .. } = sent.answer.entry;
        let usable = Expiry(expires.0.cast_signed()).is_fresh(node.now)
            || flags.any(Flags::FROM_SERVER)
            || header.flags.any(Flags::STALE_OK);
        (recent && usable && !rejected).then(|| sent.answer.clone())
    }

    pub(crate) fn remember_sent(&mut self, node: &NodeContext, request: &Header, answer: &Answer) {
        let sent = SentItem { id: request.id, answer: answer.clone(), at: node.now };
        self.sent.insert((request.requester, request.tag.get()), sent);
    }

    /// Sends frames through the Cache_List, or an offer (Zhao and Cao, phases 2 and 3).
    pub(crate) fn answer(
        &mut self,
        node: &mut NodeContext,
        source: Source,
        query: &Query,
        answer: &Answer,
    ) {
        let mut request = query.request;
        request.header.flags |= Flags::OFFER_ONLY.when(answer.bytes.is_none());
        // The rate limit is charged to whoever gets the bytes.
        request.header.requester = reply_endpoint(source, query.header()).addr;
        // What is only passing through here can be pulled from here alone.
        if answer.upstream.is_some() && answer.bytes.is_none() {
            request.tail.list_len = 0;
        }
        let (policy, distance) = (policy::base(node), source.hops(request.header.prefix.hops));
        let mut tables = ReplyTables { node, responder: self, list: &query.list };
        let verdict = decision::tunnel(&policy, distance, &request, answer.entry, &mut tables);
        if let Verdict::Item { kept, .. } | Verdict::Offer { kept, .. } = verdict {
            let trimmed = u32::from(request.tail.list_len).saturating_sub(kept.0.count_ones());
            node.add(Counter::Trimmed, trimmed.into());
        }
        send_answer(node, source, query, answer, verdict, Flags::NONE);
    }

    /// Charges `bytes` to the token bucket of `to`, unless that passes the rate limit.
    pub(crate) fn spend(&mut self, node: &NodeContext, to: &Addr, bytes: u32) -> bool {
        let bucket = self.token_buckets.touch_or_insert(*to, Default::default);
        bucket.spend(&policy::rate_limit(node), node.now, bytes)
    }

    pub(crate) fn mark_validated(&mut self, addr: Addr, until: Time) {
        self.token_buckets.touch_or_insert(addr, Default::default).proved_until = until;
    }
}

/// Carries out an item or offer verdict, with `flags` set in the reply.
pub(crate) fn send_answer(
    node: &mut NodeContext,
    source: Source,
    query: &Query,
    answer: &Answer,
    verdict: Verdict,
    flags: Flags,
) {
    let (Verdict::Item { kept, .. } | Verdict::Offer { kept, .. }) = verdict else { return };
    let header = query.header();
    let own = (node.addresses().toward(&header.requester), Hops(0));
    let (holder, beyond) = answer.upstream.unwrap_or(own);
    let distance = source.hops(header.prefix.hops) + beyond;
    let mut reply = Reply::offer(&query.request, distance, kept, holder, &answer.entry, node.now);
    reply.header.prefix.hops = beyond;
    reply.header.flags |= flags;
    let back = reply_endpoint(source, header);

    if let (Verdict::Item { frames: wanted, stop, .. }, Some(bytes)) = (verdict, &answer.bytes) {
        let to = if kept == CacheListMask::NOBODY { back } else { node.peer(stop) };
        if wanted.0 & 1 != 0 {
            node.shared.state.framed_bytes += web_body_len(node, bytes.clone()).unwrap_or(0);
        }
        return frames(reply, bytes, wanted).for_each(|frame| node.send(to, frame));
    }
    if matches!(verdict, Verdict::Offer { limited: true, .. }) {
        node.count(Counter::RateLimited);
    }
    reply.header.flags |=
        header.flags & Flags::RELAY | Flags::RELAY.when(answer.upstream.is_some());
    node.send(back, Offer { reply, list: query.list }.emit());
}

fn web_body_len(node: &NodeContext, mut item: Bytes) -> Option<u64> {
    let head = Seal::parse(&mut item).and_then(|_| Head::parse(&mut item)).ok()?;
    let is_body = head.status() != File::MANIFEST_STATUS;
    (is_body && node.shared.state.is_on_web(head.key().host(), node.now))
        .then_some(item.len() as u64)
}

pub(crate) fn notify(node: &mut NodeContext, source: Source, header: &Header, news: NoticeBody) {
    node.send(reply_endpoint(source, header), Notice::new(header, news).emit());
}

/// Where answers to a request go.
pub(crate) fn reply_endpoint(source: Source, header: &Header) -> Endpoint {
    if header.flags.any(Flags::RELAY) {
        source.endpoint()
    } else {
        Endpoint::routed(header.requester, header.port.get())
    }
}

/// What [`decision::tunnel`] looks up. The answer is known by then, so it needs no index.
struct ReplyTables<'a, 'e> {
    node: &'a NodeContext<'e>,
    responder: &'a mut Responder,
    list: &'a CacheList,
}

impl Tables for ReplyTables<'_, '_> {
    fn held(&mut self, _: &ItemId) -> Option<IndexEntry> {
        None
    }

    fn hint(&mut self, _: &Fingerprint) -> Option<Hint> {
        None
    }

    fn standing(&mut self, addr: &Addr) -> Access {
        self.node.addresses().access(addr)
    }

    fn spend(&mut self, to: &Addr, bytes: u32) -> bool {
        self.responder.spend(self.node, to, bytes)
    }

    fn cache_list(&mut self) -> &CacheList {
        self.list
    }
}
