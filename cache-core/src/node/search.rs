//! Other routers' searches: answering them, flooding them on, and carrying answers back along
//! their reverse paths.

use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::{Flags, MAX_SMALL_ITEM, Request};
use cache_common::{Addr, Time};

use super::EventContext;
use super::answer::Answer;
use crate::wire::{NoticeBody, Offer, Query, Search};
use crate::{Counter, Endpoint, Source};

/// How long a reverse path lasts: AODV's active route timeout, as CLIR sets it.
const TRAIL_LIFE: Duration = Duration::from_secs(10);

/// The offers passed back for a search that asks for more than the first.
const EVERY_OFFER: u8 = 8;

pub(super) struct Heard {
    attempt: u8,
    /// The neighbour it first came from.
    back: Endpoint,
    offers_left: u8,
    at: Time,
}

impl EventContext<'_> {
    pub(super) fn handle_search(&mut self, source: Source, search: Search, datagram: &Bytes) {
        let (header, now) = (search.header, self.cx.now);
        let name = (header.requester, header.tag.get());
        let echo = self.traffic.searches.peek(&name).is_some_and(|heard| {
            // Attempts wrap, and an earlier one may arrive late.
            now.since(heard.at) < TRAIL_LIFE
                && search.attempt.wrapping_sub(heard.attempt) as i8 <= 0
        });
        if echo {
            return self.cx.count(Counter::Duplicates);
        }
        if !self.admit_flood(source, header.requester) {
            return;
        }
        let offers_left = if header.flags.any(Flags::NO_DETOURS) { EVERY_OFFER } else { 1 };
        let heard =
            Heard { attempt: search.attempt, back: source.endpoint(), offers_left, at: now };
        self.traffic.searches.put(name, heard);
        let hops = source.hops(header.prefix.hops);
        self.cx.state.neighbours.hear(header.requester, hops, source.link, now);

        let location = self.scheme.on_search(&mut self.cx, &search, hops);
        let serves = self.config().serves.anything() && self.addresses().is_local(&search.server);
        let stale_ok = header.flags.any(Flags::STALE_OK) && !serves;
        let answer = self.answer_from_store(&header, stale_ok);
        let from_origin = || match header.flags.any(Flags::PIECES) {
            true => Answer::of_segment(true),
            false => Answer::unknown(now, true),
        };
        if let Some(answer) = answer.or_else(|| serves.then(from_origin)) {
            return self.answer_search(source, &search, answer);
        }
        if let Some(holder) = location {
            self.cx.count(Counter::LocationReplies);
            self.notify(source, &header, NoticeBody::Location(holder));
        }
        self.rebroadcast(datagram, hops, search.radius);
    }

    fn answer_search(&mut self, source: Source, search: &Search, mut answer: Answer) {
        let header = &search.header;
        self.cx.count(Counter::SearchAnswers);
        // A large item is only offered, so it is sent once however many hold it.
        if header.flags.any(Flags::OFFER_ONLY) || answer.held.len > MAX_SMALL_ITEM as u64 {
            answer.bytes = None;
        }
        match answer.bytes {
            Some(_) => self.cx.state.catalog.touch(&header.id, self.cx.now),
            None => answer.held.flags |= Flags::FOUND,
        }
        let query = Query::new(
            Request { header: *header, attempt: search.attempt, ..Request::default() },
            None,
        );
        self.answer(source, &query, &answer);
    }

    /// Notes the way to the offer's holder, and passes the offer towards whoever searched.
    pub(super) fn follow_reverse_path(&mut self, source: Source, offer: &Offer) {
        let (header, now) = (&offer.reply.header, self.cx.now);
        if !source.is_adjacent() || !self.addresses().allows(&source.addr) {
            return;
        }
        let mine = self.is_awaited(header);
        let heard = self.traffic.searches.get_mut(&(header.requester, header.tag.get()));
        let back =
            heard.filter(|it| it.offers_left > 0 && now.since(it.at) < TRAIL_LIFE).map(|it| {
                it.offers_left -= 1;
                it.back
            });
        if mine || back.is_some() {
            self.traffic.trails.put(offer.reply.holder, (source.endpoint(), now));
        }
        if let Some(back) = back {
            let mut offer = offer.clone();
            offer.reply.header.prefix.hops = source.hops(header.prefix.hops);
            self.cx.count(Counter::ReverseOffers);
            self.send(back, offer.emit());
        }
    }

    /// The next hop to a holder that a search found.
    pub(super) fn trail(&self, holder: &Addr) -> Option<Endpoint> {
        let &(hop, laid) = self.traffic.trails.peek(holder)?;
        (self.cx.now.since(laid) < TRAIL_LIFE).then_some(hop)
    }
}
