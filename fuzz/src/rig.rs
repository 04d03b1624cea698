//! A node for parsed messages to land on. It holds one item and is fetching another. Given room,
//! it holds one large file too, and an application is reading another.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use cache_common::NeighbourKey;
use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListMask, DEFAULT_PORT, Flags, Header, INITIAL_TTL, Reply, Request};
use cache_core::pieces::{
    EXTENT_SEGMENTS, File, Generation, PIECE_LEN, Piece, PieceId, PieceSet, Run, SEGMENT_LEN,
};
use cache_core::schemes::SchemeName;
use cache_core::transfer::{ItemDownload, PieceDownload};
use cache_core::wire::{Message, Offer};
use cache_core::{
    Action, Addr, Addresses, Capacity, Config, Delivery, EventContext, FetchId, FetchRequest, Head,
    Hops, Host, ItemId, Key, Lifetime, Node, PieceAction, Read, ReaderId, Route, SmallItem, Source,
    Time,
};
use cache_core::{Output, catalog::PIECE_COST};

/// In the first byte of the settings: the store has room for pieces, and the file that is being
/// read has no announced length.
pub const ROOM_FOR_PIECES: u8 = 0x80;
pub const UNKNOWN_LENGTH: u8 = 0x40;

/// The length of the last piece of each file.
pub const LAST_PIECE: usize = 10;

/// The node's limits on fetches of items and of runs, together.
const MAX_FETCHES: usize = 1024 + 96;

pub fn addr(router: u8) -> Addr {
    IpAddr::from([10, 0, router, 1]).into()
}

/// How a datagram from a neighbour arrives.
pub fn source(router: u8) -> Source {
    let neighbour = NeighbourKey(router.into());
    Source { addr: addr(router), port: DEFAULT_PORT, link: 1, ttl: INITIAL_TTL, neighbour }
}

pub fn item(url: &str, len: usize) -> SmallItem {
    let head = Head::new(Key::new(url, ""), 200, Lifetime(60), b"etag: \"1\"\r\n");
    SmallItem::new(head.expect("it is short"), &vec![7; len], None)
}

/// Whatever passes a digest must be one of these bodies.
pub fn is_unchanged(body: &[u8]) -> bool {
    body.chunks(1024).all(|chunk| *chunk == [7; 1024][..chunk.len()])
}

pub fn assert_unchanged(body: &[u8]) {
    assert!(is_unchanged(body), "a changed body was taken");
}

pub fn held() -> SmallItem {
    item("http://mesh/held", 10)
}

pub fn wanted() -> SmallItem {
    item("http://mesh/wanted", 1_100)
}

fn file(url: &str, len: Option<u64>) -> File {
    File::new(Key::new(url, ""), len, Generation::Response([1; 16]))
}

/// All of a file of one piece.
pub fn held_run() -> Run {
    let file = file("http://mesh/held-file", Some(LAST_PIECE as u64));
    Run { file, segment: 0, pieces: PieceSet::only(0), bulk: true, until: 1 }
}

/// The second segment of a file, which has a full piece and then the last.
pub fn wanted_run([settings, _]: [u8; 2]) -> Run {
    let len = SEGMENT_LEN + (PIECE_LEN + LAST_PIECE) as u64;
    let file = file("http://mesh/wanted-file", (settings & UNKNOWN_LENGTH == 0).then_some(len));
    Run { file, segment: 1, pieces: PieceSet(0b11), bulk: false, until: 10 }
}

pub fn piece(id: PieceId, len: usize) -> Piece {
    Piece::new(&id, vec![7; len].into(), None)
}

struct OneItem(SmallItem);

impl Host for OneItem {
    fn route(&mut self, to: &Addr) -> Option<Route> {
        to.is_v4().then_some(Route { next_hop: addr(1), hops: None })
    }

    fn small_item(&mut self, id: &ItemId) -> Option<Bytes> {
        (self.0.head.key().id() == *id).then(|| self.0.encoded().clone())
    }
}

/// A pull that the node has asked for.
pub enum Download {
    Item(Box<ItemDownload>),
    Pieces(Box<PieceDownload>),
}

pub struct Rig {
    node: Node,
    host: OneItem,
    now: Time,
    /// Of the last request or search that it sent for an item, and for pieces.
    pub asked: Header,
    pub asked_run: Header,
    pub downloads: Vec<(FetchId, Download)>,
    pub store: HashMap<PieceId, Piece>,
    /// The fetches of runs that wait for an origin.
    at_origin: Vec<FetchId>,
    reader: Option<ReaderId>,
    /// The pieces that the application has had.
    pub pieces_read: usize,
}

impl Rig {
    /// Router 2, whose server is router 1. The two bytes choose its scheme and its other settings.
    pub fn new(settings @ [first, mode]: [u8; 2]) -> Self {
        let scheme = usize::from(first & !(ROOM_FOR_PIECES | UNKNOWN_LENGTH));
        let scheme = SchemeName::ALL[scheme % SchemeName::ALL.len()];
        let room = 4_000 + if first & ROOM_FOR_PIECES != 0 { 3 * PIECE_COST } else { 0 };
        let mut config = Config::new(scheme, Addresses::single(addr(2)), Capacity::bytes(room));
        config.servers = vec![(None, addr(1))];
        (config.sockets, config.discovery) = (mode & 1 != 0, mode & 2 != 0);
        config.serves.hosts.extend((mode & 4 != 0).then(|| "served".to_owned()));
        config.delivery = Delivery::ALL[usize::from(mode >> 3) % Delivery::ALL.len()];

        let now = Time(0) + Duration::from_secs(1);
        let mut rig = Self {
            node: Node::new(config),
            host: OneItem(held()),
            now,
            asked: Header::default(),
            asked_run: Header::default(),
            downloads: Vec::new(),
            store: HashMap::new(),
            at_origin: Vec::new(),
            reader: None,
            pieces_read: 0,
        };
        let held = rig.host.0.clone();
        let expiry = held.head.lifetime().less(Duration::ZERO).from_now(now);
        rig.node.restore(held.head.key().id(), held.descriptor(expiry), Hops(3), now);
        rig.reader = rig.with_node(|cx| {
            cx.start();
            cx.fetch(FetchRequest::new(wanted().head.key().clone()));
            let file = held_run().file;
            cx.supply_piece(&file, 0, piece(file.piece(0), LAST_PIECE));
            cx.open_reader(&wanted_run(settings).file, SEGMENT_LEN..u64::MAX, false).ok()
        });
        rig.read();
        rig
    }

    /// Its application wants only the last piece of the wanted file, and takes a recipe for that.
    pub fn rebuilding() -> Self {
        let auto = SchemeName::ALL.iter().position(|&it| it == SchemeName::Auto);
        let settings = [ROOM_FOR_PIECES | auto.expect("it is a scheme") as u8, 0];
        let (mut rig, file) = (Self::new(settings), wanted_run(settings).file);
        rig.close_reader();
        rig.node.use_recipes(1 << 10);
        let last = SEGMENT_LEN + PIECE_LEN as u64..u64::MAX;
        rig.reader = rig.with_node(|cx| cx.open_bulk_reader(&file, last, false).ok());
        rig.read();
        rig
    }

    /// Lets time pass, in which origins answer and the application reads.
    pub fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
        self.with_node(|cx| cx.handle_timeout());
        for fetch in std::mem::take(&mut self.at_origin) {
            let Some(Run { file, pieces, segment, .. }) = self.with_node(|cx| cx.remaining(fetch))
            else {
                continue;
            };
            let index = pieces.indexes(segment).next().expect("a fetch waits for no piece");
            let piece = piece(file.piece(index), file.piece_len(index));
            self.with_node(|cx| cx.supply_piece(&file, index, piece));
            self.at_origin.push(fetch);
        }
        self.read();
    }

    /// The application takes all that it can get.
    pub fn read(&mut self) {
        while let Some(reader) = self.reader {
            let piece = match self.with_node(|cx| cx.read(reader)) {
                Read::Arrived(arrival) => arrival.piece,
                Read::Stored(id) => self.store[&id].clone(),
                Read::Pending => return,
                _ => return self.close_reader(),
            };
            assert_unchanged(&piece.data);
            self.with_node(|cx| cx.consume(reader, piece.data.len()));
            self.pieces_read += 1;
            // An origin would go on for ever where no length is announced.
            if self.pieces_read == 2 {
                self.close_reader();
            }
        }
    }

    pub fn close_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            self.with_node(|cx| cx.close_reader(reader));
        }
    }

    /// Gives the node an event, and checks what it does about it.
    pub fn with_node<R>(&mut self, event: impl FnOnce(&mut EventContext) -> R) -> R {
        let result = event(&mut self.node.at(self.now, &mut self.host));
        while let Some(output) = self.node.poll() {
            match output {
                Output::Action(action) => self.carry_out(action),
                Output::Pieces(action) => self.carry_out_piece_action(action),
                _ => {}
            }
        }
        let catalog = self.node.catalog();
        assert!(catalog.bytes() <= catalog.capacity().bytes);
        assert_eq!(catalog.pieces(), self.store.len() as u64);
        assert!(self.node.pending_fetches() <= MAX_FETCHES);
        result
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Send { datagram, .. } | Action::Broadcast(datagram) => {
                let asked = match Message::parse(&datagram) {
                    Ok(Message::Request(query)) => *query.header(),
                    Ok(Message::Search(search)) => search.header,
                    Ok(_) => return,
                    Err(error) => panic!("the node sent what it cannot read: {error}"),
                };
                *if asked.flags.any(Flags::PIECES) {
                    &mut self.asked_run
                } else {
                    &mut self.asked
                } = asked;
            }
            Action::Pull { fetch, pull, .. } => {
                let held = (self.host.0.body_hash, self.host.0.body.len() as u64);
                let download = ItemDownload::new(pull, Some(held));
                self.downloads.push((fetch, Download::Item(Box::new(download))));
            }
            Action::Arrived { item, .. } => assert_unchanged(&item.body),
            Action::Hint(item) => _ = self.node.at(self.now, &mut self.host).hint(&item),
            _ => {}
        }
    }

    fn carry_out_piece_action(&mut self, action: PieceAction) {
        match action {
            PieceAction::Origin { fetch, .. } => self.at_origin.push(fetch),
            PieceAction::Pull { fetch, pull, .. } => {
                self.downloads
                    .push((fetch, Download::Pieces(Box::new(PieceDownload::new(fetch, pull)))));
            }
            PieceAction::Store { file, index, piece, .. } => {
                assert_unchanged(&piece.data);
                self.store.insert(file.piece(index), piece);
            }
            PieceAction::Evict { file, extent, segments } => self.store.retain(|id, _| {
                let position = (id.segment() % EXTENT_SEGMENTS) as usize;
                (id.file, id.extent()) != (file, extent) || !segments.contains(position)
            }),
            PieceAction::LoadSeed(id) => {
                self.node.at(self.now, &mut self.host).supply_seed(&id, self.store.get(&id));
            }
            PieceAction::Index(id) => _ = self.node.at(self.now, &mut self.host).index_entry(&id),
            _ => {}
        }
    }
}

/// The offer with which router 1 would answer the request that has this header.
pub fn offer(header: Header) -> Offer {
    let flags = header.flags & Flags::PIECES;
    let held =
        IndexEntry { expires: Time(1 << 36), len: SEGMENT_LEN, flags, ..IndexEntry::default() };
    let request = Request { header, ..Request::default() };
    let reply = Reply::offer(&request, Hops(2), CacheListMask::NOBODY, addr(1), &held, Time(0));
    Offer { reply, list: Default::default() }
}
