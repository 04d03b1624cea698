//! Datagrams: the parser, the kernel's decision, and the node behind both.
//!
//! An input is two bytes for the [`Rig`], then datagrams. Each follows its sender, its IP TTL, a
//! delay, and a 16-bit length.

use std::time::Duration;

use bytes::{Buf, Bytes};
use cache_common::Score;
use cache_common::maps::IndexEntry;
use cache_common::wire::{
    CacheListEntry, CacheListMask, FIXED_LEN, Flags, FrameSet, Header, INITIAL_TTL, Kind, Prefix,
    Reply, Request,
};
use cache_core::pieces::Run;
use cache_core::replication::{
    ContentId, Instruction, MeshQuery, Order, ReplicationMessage, Report,
};
use cache_core::schemes::SchemeName;
use cache_core::transfer::TransferRecord;
use cache_core::wire::stream::{Pull, Record};
use cache_core::wire::{
    Announcement, Hello, Index, Message, Notice, NoticeBody, Offer, PiecePull, Probe, ProbeKind,
    Query, Search, Zone, ZoneBody, frames,
};
use cache_core::{Hops, Interception, ServedHosts, SmallItem, Source, Time, TransferError};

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
        let source = Source { ttl, ..rig::source(sender & 0x7f) };
        let destination = addr(if sender < 0x80 { 2 } else { 1 });
        rig.wait(Duration::from_millis(u64::from(delay).pow(2)));
        rig.with_node(|cx| match cx.intercept(source, destination, &datagram) {
            Interception::Pass if destination == addr(2) => cx.handle_datagram(source, &datagram),
            Interception::HandUp => cx.handle_datagram(source, &datagram),
            Interception::Rewritten { datagram, .. } => assert!(Message::parse(&datagram).is_ok()),
            Interception::Pass | Interception::Answered => {}
        });
        // Every pull fails, which sends its fetch on to the next holder.
        for (fetch, _) in std::mem::take(&mut rig.downloads) {
            rig.with_node(|cx| {
                cx.handle_transfer_error(fetch, TransferError::Lost { progressed: false })
            });
        }
    }
}

/// Each conversation, for each scheme, addressed to the node and passing it.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for scheme in 0..SchemeName::ALL.len() as u8 {
        let settings = [scheme | rig::ROOM_FOR_PIECES, scheme * 2];
        let rig = Rig::new(settings);
        let mut all = conversations(rig.asked);
        all.extend(piece_conversations(rig.asked_run, &rig::wanted_run(settings)));
        for (conversation, sender) in all.iter().flat_map(|it| [(it, 3), (it, 0x83)]) {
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
        let held = IndexEntry { expires: Time(1 << 36), len, version, ..IndexEntry::default() };
        let request = Request { header, ..Request::default() };
        Reply::offer(&request, Hops(2), CacheListMask(2), addr(1), &held, Time(0))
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
    let serves = ServedHosts { gateway: true, hosts: vec!["mesh".into()] };
    let (url, purge) = (own.id, Instruction::Purge(vec![ContentId(own.id)]));
    let order = Some(Order::new(url, 1, purge, None));
    let report = Report { share: (1..300).into(), ..Report::default() };
    vec![
        [&held, &wanted].map(|item| query(item).emit(Kind::REQUEST)).into(),
        [vec![query(&other).emit(Kind::REQUEST)], whole(*query(&other).header(), &other)].concat(),
        whole(own, &wanted),
        vec![Offer { reply: reply(own, &wanted), list: Default::default() }.emit()],
        [NoticeBody::Wait, NoticeBody::Location(addr(5))]
            .map(|news| Notice::new(&own, news).emit())
            .into(),
        vec![search(&held), search(&other), bounced.emit(Kind::REDIRECTION_ERROR)],
        vec![
            zone(1, ZoneBody::Hello(Hello { solicits: true, socket_addresses: vec![addr(1)] })),
            Probe::new(ProbeKind::Question, 1, &[addr(2), addr(3)]).emit(addr(3), 4),
            ReplicationMessage::Query(MeshQuery { token: 1, url, only_pinned: false, order }).emit(
                addr(3),
                5,
                Hops(4),
            ),
            ReplicationMessage::Report(report).emit(addr(3), 6, Hops(0)),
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

/// `own` is the header of the node's pending request, which is for `wanted`.
fn piece_conversations(own: Header, wanted: &Run) -> Vec<Vec<Bytes>> {
    let header = |run: &Run, flags| Header {
        id: run.id(),
        requester: addr(3),
        frames: FrameSet(!run.pieces.0),
        flags: Flags::PIECES | Flags::OFFER_ONLY | flags,
        ..own
    };
    let request = |run: &Run, flags| {
        let request = Request { header: header(run, flags), server: addr(1), ..Request::default() };
        with_run(request, run)
    };
    let search = |run| {
        let header = Header { prefix: Prefix::new(Kind::SEARCH), ..header(run, Flags::NONE) };
        Search { header, radius: Hops(2), ..Search::default() }.emit()
    };
    let notice = |news| Notice::new(&own, news).emit();

    let (held, other) = (rig::held_run(), Run { segment: 0, ..wanted.clone() });
    let mut offer = rig::offer(own);
    offer.list.0[0] = CacheListEntry::new(addr(4), Hops(1), Score(u8::MAX));
    offer.reply.tail.list_len = 1;
    let mut for_server = Request { header: header(&other, Flags::NONE), ..Request::default() };
    for_server.server = addr(2);
    vec![
        [&held, wanted].map(|run| request(run, Flags::NONE)).into(),
        vec![request(&other, Flags::RELAY), search(&held), search(wanted)],
        vec![offer.emit(), request(wanted, Flags::NONE)],
        vec![
            notice(NoticeBody::Location(addr(5))),
            notice(NoticeBody::Gone(addr(5))),
            offer.emit(),
        ],
        vec![held_segments(wanted), request(&other, Flags::NONE), with_run(for_server, &other)],
    ]
}

/// The run follows an empty key, in the form that it has behind a pull.
fn with_run(mut request: Request, run: &Run) -> Bytes {
    let (mut plain, mut whole) = (Vec::new(), Vec::new());
    let pull = Pull::default();
    Record::Pull(pull.clone()).emit(&mut plain);
    TransferRecord::PiecePull(PiecePull {
        pull,
        run: run.clone(),
        receivers: Vec::new(),
        contended: false,
    })
    .emit(&mut whole);
    let key = [&[0], &whole[plain.len()..whole.len() - 1]].concat();

    request.header.prefix = Prefix::new(Kind::REQUEST);
    let mut datagram = Vec::from(Query::new(request, None).emit(Kind::REQUEST));
    // The key's length, and then a byte each for the Cache_List's and for the attempt.
    datagram[FIXED_LEN - 4..][..2].copy_from_slice(&(key.len() as u16).to_be_bytes());
    datagram.extend(key);
    datagram.resize(datagram.len().next_multiple_of(4), 0);
    datagram.into()
}

/// Router 3 has the first two segments of the run's file, and means to keep the third.
fn held_segments(run: &Run) -> Bytes {
    const FLAGS_AT: usize = 23;
    const HOLDINGS: u8 = 4;
    let body = ZoneBody::Index(Index::default());
    let zone = Zone { hops: Hops(0), origin: addr(3), sequence: 1, radius: Hops(2), body };
    let mut datagram = Vec::from(zone.emit());
    datagram[FLAGS_AT] |= HOLDINGS;
    datagram.push(1);
    datagram.extend(run.id().extent().0);
    datagram.extend([0b11_u64, 0b100].into_iter().flat_map(u64::to_be_bytes));
    datagram.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_for_pieces_are_understood() {
        let mut rig = Rig::new([0, 0]);
        let (own, wanted) = (rig.asked_run, rig::wanted_run([0, 0]));
        let [_, relayed, offered, _, held] = &piece_conversations(own, &wanted)[..] else {
            panic!("a conversation is new");
        };
        for datagram in [&relayed[0], &offered[0], &held[0]] {
            rig.with_node(|cx| cx.handle_datagram(rig::source(3), datagram));
        }
        let first = Run { segment: 0, ..wanted }.id();
        assert_eq!((rig.asked_run.id, rig.asked_run.requester), (first, addr(2)));
        assert_eq!(rig.downloads.len(), 1);
        let mut rig = Rig::new([0, 0]);
        rig.with_node(|cx| cx.handle_datagram(rig::source(3), &held[0]));
        let hint = rig.with_node(|cx| cx.hint(&first.fingerprint()));
        assert_eq!(hint.map(|hint| hint.holder), Some(addr(3)));
    }
}
