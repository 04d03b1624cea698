//! Other routers' hellos, announcements, indexes and searches: taking them in, answering them, and
//! flooding them on.

use std::time::Duration;

use cache_common::wire::{Flags, MAX_SMALL_ITEM, Request};
use cache_common::{Addr, Hops};

use super::floods::Flooded;
use super::{Discovery, floods};
use crate::context::NodeContext;
use crate::delivery::{Responder, responder};
use crate::host::{Counter, DropCause, Source};
use crate::placement::{ANNOUNCE_RADIUS, Answer, Contents, Placement};
use crate::timers;
use crate::wire::{NoticeBody, Query, Search, UplinkReport, Zone, ZoneBody};

impl Discovery {
    /// Floods a message on, and returns whether it is new and within the limits.
    pub(crate) fn pass_on(
        &mut self,
        node: &mut NodeContext,
        flooded: Flooded,
        zone: &Zone,
    ) -> bool {
        let is_new = !self.floods.has_seen(zone, node.now)
            && self.floods.admit(node, flooded.source, zone.origin);
        if is_new {
            self.floods.see(zone, node.now);
            floods::rebroadcast(node, flooded, flooded.source.hops(zone.hops), zone.radius);
        }
        is_new
    }

    pub(crate) fn handle_zone(
        &mut self,
        node: &mut NodeContext,
        placement: &mut Placement,
        flooded: Flooded,
        zone: Zone,
    ) {
        let Flooded { source, datagram, .. } = flooded;
        let Zone { origin, sequence, radius, .. } = zone;
        let (hops, now) = (source.hops(zone.hops), node.now);
        // A second copy of an announcement may have come a shorter way.
        if self.floods.has_seen(&zone, now) && !matches!(zone.body, ZoneBody::Server(_)) {
            return node.count(Counter::Duplicates);
        }
        if !self.floods.admit(node, source, origin) {
            return;
        }
        self.floods.see(&zone, now);

        if let Some(held) = zone.held_segments(datagram) {
            let Ok(held) = held else {
                return node.count_drop(DropCause::Malformed, source.addr);
            };
            node.count(Counter::IndexUpdates);
            placement.hear_held_segments(node, origin, hops, &held);
            return floods::rebroadcast(node, flooded, hops, radius.min(ANNOUNCE_RADIUS));
        }
        let report = zone.uplink(datagram);
        match zone.body {
            ZoneBody::Hello(hello) => {
                let is_new = node.shared.state.neighbours.hear(origin, hops, source.link, now);
                if hops == Hops(1) {
                    node.shared
                        .state
                        .neighbours
                        .set_socket_addresses(origin, hello.socket_addresses);
                    if hello.solicits {
                        placement.forget_router(node, &origin);
                    }
                    if is_new || hello.solicits {
                        self.beacon.welcome(node);
                    }
                }
            }
            ZoneBody::Index(index) => {
                node.count(Counter::IndexUpdates);
                node.shared.state.neighbours.hear(origin, hops, source.link, now);
                let catalog = &mut node.shared.state.catalog;
                index.cached.iter().for_each(|item| catalog.count_copy(item, 1));
                index.evicted.iter().for_each(|item| catalog.count_copy(item, -1));
                node.scheme.on_index(&mut node.shared, origin, hops, &index);
                if hops >= radius || !node.profile().relays_indexes {
                    return;
                }
            }
            ZoneBody::Server(mut news) => {
                news.valid = news.valid.min(timers::ANNOUNCEMENT_LIFE);
                news.also =
                    news.also.some().filter(|it| node.addresses().allows(it)).unwrap_or_default();
                // An older router's repeat of it, which has no report, may have come first.
                let is_reported =
                    report.is_some_and(|it| take_report(node, origin, it, news.valid));
                if !node.shared.state.servers.hear(origin, sequence, hops, news, now)
                    && !is_reported
                {
                    return node.count(Counter::Duplicates);
                }
                node.shared.state.peers.hear_announcement(&origin);
                if node.shared.state.neighbours.distance(&origin, now).is_none() {
                    node.shared.state.neighbours.learn_distance(origin, hops, now);
                }
            }
        }
        floods::rebroadcast(node, flooded, hops, radius);
    }
}

/// Returns whether the report is news, and from a gateway that this node trusts.
fn take_report(
    node: &mut NodeContext,
    gateway: Addr,
    report: UplinkReport,
    life: Duration,
) -> bool {
    let (state, now) = (&mut *node.shared.state, node.now);
    if !state.peers.is_new_report(gateway, &report)
        || !report.is_trusted(&gateway, &state.config.trust)
    {
        return false;
    }
    let was_down = state.peers.uplink_down_since(&gateway, now).is_some();
    state.peers.take_report(gateway, report, life, now);
    let is_back = was_down && state.peers.uplink_down_since(&gateway, now).is_none();
    if is_back && !state.config.serves.gateway {
        state.origins.forget_faults();
    }
    true
}

impl Discovery {
    pub(crate) fn handle_search(
        &mut self,
        node: &mut NodeContext,
        contents: &mut Contents,
        responder: &mut Responder,
        flooded: Flooded,
        search: Search,
    ) {
        let (source, header, now) = (flooded.source, search.header, node.now);
        if self.paths.has_seen(&search, now) {
            return node.count(Counter::Duplicates);
        }
        if !self.floods.admit(node, source, header.requester) {
            return;
        }
        self.paths.see(source, &search, now);
        let hops = source.hops(header.prefix.hops);
        node.shared.state.neighbours.hear(header.requester, hops, source.link, now);

        let location = node.scheme.on_search(&mut node.shared, &search, hops);
        let serves = node.config().serves.anything() && node.addresses().is_local(&search.server);
        let stale_ok = header.flags.any(Flags::STALE_OK) && !serves;
        let answer = contents.answer(node, &header, stale_ok);
        let from_origin = || match header.flags.any(Flags::PIECES) {
            true => Answer::of_segment(true),
            false => Answer::unknown(now, true),
        };
        if let Some(answer) = answer.or_else(|| serves.then(from_origin)) {
            return answer_search(node, responder, source, &search, answer);
        }
        if let Some(holder) = location {
            node.count(Counter::LocationReplies);
            responder::notify(node, source, &header, NoticeBody::Location(holder));
        }
        floods::rebroadcast(node, flooded, hops, search.radius);
    }
}

fn answer_search(
    node: &mut NodeContext,
    responder: &mut Responder,
    source: Source,
    search: &Search,
    mut answer: Answer,
) {
    let header = &search.header;
    node.count(Counter::SearchAnswers);
    // A large item is only offered, so it is sent once however many hold it.
    if header.flags.any(Flags::OFFER_ONLY) || answer.entry.len > MAX_SMALL_ITEM as u64 {
        answer.bytes = None;
    }
    match answer.bytes {
        Some(_) => node.shared.state.catalog.touch(&header.id, node.now),
        None => answer.entry.flags |= Flags::FOUND,
    }
    let query = Query::new(
        Request { header: *header, attempt: search.attempt, ..Request::default() },
        None,
    );
    responder.answer(node, source, &query, &answer);
}
