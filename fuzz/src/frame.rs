//! Datagrams: the parser, the kernel's decision, and the node behind both.
//!
//! An input is two bytes for the [`Rig`], then datagrams. Each follows its sender, its IP TTL, a
//! delay, and a 16-bit length.

use std::time::Duration;

use bytes::{Buf, Bytes};
use cache_common::maps::Held;
use cache_common::wire::{
    CacheListEntry, FrameSet, Header, INITIAL_TTL, Kept, Kind, Prefix, Reply, Request,
};
use cache_common::{NeighbourKey, Score};
use cache_core::schemes::SchemeName;
use cache_core::wire::{
    Announcement, Hello, Index, Message, News, Notice, Offer, Query, Search, Zone, ZoneBody, frames,
};
use cache_core::{Hops, Serves, SmallItem, Source, Time, Transit};

use crate::rig::{self, Rig, addr};

pub fn run(input: &[u8]) {
    let Some((&settings, mut rest)) = input.split_first_chunk() else { return };
    let mut rig = Rig::new(settings);
    while let Some(&[sender, ttl, delay, high, low]) = rest.first_chunk() {
        rest.advance(5);
        let datagram = rest.copy_to_bytes(rest.len().min(u16::from_be_bytes([high, low]).into()));
        if let Ok(message) = Message::parse(&datagram) {
            assert_eq!(Message::parse(&message.emit()), Ok(message));
        }
        let neighbour = NeighbourKey(sender.into());
        let source = Source { addr: addr(sender & 0x7f), port: 7222, link: 1, ttl, neighbour };
        let destination = addr(if sender < 0x80 { 2 } else { 1 });
        rig.wait(Duration::from_millis(u64::from(delay).pow(2)));
        rig.turn(|turn| match turn.intercept(source, destination, &datagram) {
            Transit::Pass if destination == addr(2) => turn.handle_datagram(source, &datagram),
            Transit::HandUp => turn.handle_datagram(source, &datagram),
            Transit::Rewritten { datagram, .. } => assert!(Message::parse(&datagram).is_ok()),
            Transit::Pass | Transit::Answered => {}
        });
    }
}

/// Each conversation, for each scheme, addressed to the node and passing it.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for scheme in 0..SchemeName::ALL.len() as u8 {
        let settings = [scheme, scheme * 2];
        for (conversation, sender) in
            conversations(Rig::new(settings).asked).iter().flat_map(|it| [(it, 3), (it, 0x83)])
        {
            let mut seed = settings.to_vec();
            for datagram in conversation {
                seed.extend([sender, INITIAL_TTL, 0]);
                seed.extend((datagram.len() as u16).to_be_bytes());
                seed.extend(datagram);
            }
            seeds.push(seed);
        }
    }
    seeds
}

/// `own` is the header of the node's pending request.
fn conversations(own: Header) -> Vec<Vec<Bytes>> {
    let query = |item: &SmallItem| {
        let header = Header { id: item.head.key().id(), requester: addr(3), ..own };
        let request = Request { header, server: addr(1), ..Request::default() };
        let mut query = Query::new(request, Some(item.head.key()));
        query.join(CacheListEntry::new(addr(4), Hops(1), Score(1)));
        query
    };
    let reply = |header: Header, item: &SmallItem| {
        let (len, version) = (item.encoded().len() as u64, item.seal.version());
        let held = Held { expires: Time(1 << 36), len, version, ..Held::default() };
        let request = Request { header, ..Request::default() };
        Reply::offer(&request, Hops(2), Kept(2), addr(1), &held, Time(0))
    };
    let whole = |header, item: &SmallItem| -> Vec<_> {
        frames(reply(header, item), item.encoded(), FrameSet::ALL).collect()
    };
    let search = |item| {
        let header = Header { prefix: Prefix::new(Kind::SEARCH), ..*query(item).header() };
        Search { header, radius: Hops(2), ..Search::default() }.emit()
    };
    let zone = |sequence, body| {
        Zone { hops: Hops(0), origin: addr(3), sequence, radius: Hops(2), body }.emit()
    };

    let (held, wanted, other) = (rig::held(), rig::wanted(), rig::item("http://served/other", 20));
    let mut bounced = query(&other);
    bounced.request.redirect(addr(5), addr(2));
    let cached = vec![other.head.key().id().fingerprint()];
    let serves = Serves { gateway: true, hosts: vec!["mesh".into()] };
    vec![
        [&held, &wanted].map(|item| query(item).emit(Kind::REQUEST)).into(),
        [vec![query(&other).emit(Kind::REQUEST)], whole(*query(&other).header(), &other)].concat(),
        whole(own, &wanted),
        vec![Offer { reply: reply(own, &wanted), list: Default::default() }.emit()],
        [News::Wait, News::Location(addr(5))].map(|news| Notice::new(&own, news).emit()).into(),
        vec![search(&held), search(&other), bounced.emit(Kind::REDIRECTION_ERROR)],
        vec![
            zone(1, ZoneBody::Hello(Hello { solicits: true, socket_addresses: vec![addr(1)] })),
            zone(2, ZoneBody::Index(Index { cached, ..Index::default() })),
            zone(
                3,
                ZoneBody::Server(Announcement {
                    serves,
                    valid: Duration::from_secs(90),
                    also: addr(9),
                }),
            ),
        ],
    ]
}
