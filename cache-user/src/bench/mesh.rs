//! The mesh protocol, as a requester speaks it. It never asks twice, so that loss shows.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cache_common::Addr;
use cache_common::wire::{Flags, FrameSet, Header, Kind, Reply, Request};
use cache_core::pieces::{File, PIECE_LEN, PieceSet, Run, SEGMENT_LEN, SEGMENT_PIECES};
use cache_core::transfer::TransferRecord;
use cache_core::wire::stream::{self, Pull, Record};
use cache_core::wire::{Message, Notice, NoticeBody, Offer, PiecePull, Query, Reassembly};
use cache_core::{Head, Key, Seal};

use super::datagrams::DatagramTransport;
use super::item::BenchItem;
use super::options::LoadOptions;
use super::transport::{Answer, Answerer, BenchFault, Transport, connect};

pub(super) struct Mesh {
    socket: DatagramTransport,
    /// All but the id and the tag.
    request: Request,
    origin: String,
    port: u16,
    timeout: Duration,
    connections: HashMap<Addr, BufReader<TcpStream>>,
}

/// How far one request has got.
enum MeshProgress {
    /// Holds when the first frame came.
    Waiting(Reassembly, Option<Instant>),
    Offered(Box<Offer>, Instant),
    Manifest(File),
    Ended(Result<Answer, BenchFault>),
}

enum Pulled {
    /// When it began and ended.
    Body([Instant; 2]),
    Manifest(File),
}

impl Mesh {
    pub(super) fn new(server: SocketAddr, options: &LoadOptions) -> io::Result<Self> {
        let timeout = options.timeout.0;
        let socket = DatagramTransport::new(server, options.burst as usize, timeout)?;
        let local = socket.local_addr()?;
        let header = Header {
            flags: Flags::OFFER_ONLY.when(options.offers),
            tag: rand::random::<u32>().into(),
            port: local.port().into(),
            frames: FrameSet::ALL,
            requester: local.ip().into(),
            ..Header::default()
        };
        Ok(Self {
            socket,
            request: Request { header, server: server.ip().into(), ..Request::default() },
            origin: options.origin.clone(),
            port: server.port(),
            timeout,
            connections: HashMap::new(),
        })
    }

    fn key(&self, item: &BenchItem) -> Key {
        Key::new(&format!("http://{}{item}", self.origin), "")
    }

    /// A request for `item`, or for a run of its pieces.
    fn query(&mut self, item: &BenchItem, run: Option<&Run>) -> Query {
        let mut request = self.request;
        self.request.header.tag = request.header.tag.get().wrapping_add(1).into();
        let Some(run) = run else {
            let key = self.key(item);
            request.header.id = key.id();
            return Query::new(request, Some(&key));
        };
        (request.header.id, request.header.frames) = (run.id(), FrameSet(!run.pieces.0));
        request.header.flags = Flags::PIECES | Flags::OFFER_ONLY;
        Query::of_run(request, run)
    }

    /// Sends the requests, and reads until none of `progress` is waiting.
    fn ask(
        &mut self,
        items: &[BenchItem],
        run: Option<&Run>,
        progress: &mut [MeshProgress],
    ) -> io::Result<Instant> {
        let first_tag = self.request.header.tag.get();
        let mut burst = Vec::new();
        for item in items {
            burst.extend_from_slice(&self.query(item, run).emit(Kind::REQUEST));
        }
        let asked = self.socket.send(&burst, items.len())?;
        while progress.iter().any(|it| matches!(it, MeshProgress::Waiting(..))) {
            let received = self.socket.receive(|datagram, now| {
                let Ok(message) = Message::parse(&Bytes::copy_from_slice(datagram)) else { return };
                let tag = match &message {
                    Message::Frame(frame) => frame.reply.header.tag,
                    Message::Offer(offer) => offer.reply.header.tag,
                    Message::Notice(notice) => notice.header.tag,
                    _ => return,
                };
                let slot = tag.get().wrapping_sub(first_tag) as usize;
                if let Some(progress) = progress.get_mut(slot) {
                    progress.advance(message, &items[slot], asked, now);
                }
            });
            if received.is_err() {
                break;
            }
        }
        Ok(asked)
    }

    /// Pulls what was offered through its Cache_List: the item, or a `run` of its pieces.
    fn pull(
        &mut self,
        item: &BenchItem,
        run: Option<Run>,
        Offer { reply, list }: &Offer,
    ) -> Result<Pulled, BenchFault> {
        let kept = list.0.iter().enumerate().filter(|(at, _)| reply.header.kept.contains(*at));
        let mut chain: Vec<_> = kept.map(|(_, entry)| entry.addr).chain([reply.holder]).collect();
        let peer = chain.remove(0);
        let mut connection = match self.connections.remove(&peer) {
            Some(connection) => connection,
            None => BufReader::new(connect((peer.ip(), self.port).into(), self.timeout)?),
        };
        let pull = Pull { id: reply.header.id, version: reply.version, chain, ..Pull::default() };
        let (record, bytes) = match run {
            Some(run) => {
                let start = u64::from(run.segment) * SEGMENT_LEN;
                let pull = Pull { flags: Flags::PIECES, ..pull };
                let record = TransferRecord::PiecePull(PiecePull {
                    pull,
                    run,
                    receivers: vec![],
                    contended: false,
                });
                (record, start..item.size.min(start + SEGMENT_LEN))
            }
            None => (Record::Pull(Pull { key: Some(self.key(item)), ..pull }).into(), 0..item.size),
        };
        let mut out = Vec::new();
        record.emit(&mut out);
        connection.get_mut().write_all(&out)?;
        let pulled = read_body(&mut connection, item, bytes)?;
        self.connections.insert(peer, connection);
        Ok(pulled)
    }

    /// Fetches a large file, one segment after another. The first segment's holder is its answerer.
    fn pieces(
        &mut self,
        item: &BenchItem,
        file: &File,
        asked: Instant,
    ) -> Result<Answer, BenchFault> {
        let (until, mut first) = (file.pieces_of(0..item.size).end, None);
        for segment in 0..until.div_ceil(SEGMENT_PIECES) {
            let pieces = PieceSet::within(segment, 0..until);
            let run = Run { file: file.clone(), segment, pieces, bulk: true, until };
            let mut progress = [MeshProgress::waiting()];
            self.ask(&[*item], Some(&run), &mut progress)?;
            let offer = match progress {
                [MeshProgress::Offered(offer, _)] => offer,
                [MeshProgress::Ended(Err(fault))] => return Err(fault),
                _ => return Err(BenchFault::Lost),
            };
            let Pulled::Body([began, _]) = self.pull(item, Some(run), &offer)? else {
                return Err(BenchFault::Wrong);
            };
            first.get_or_insert((offer.reply, began));
        }
        let (reply, began) =
            first.filter(|_| file.body_len() == Some(item.size)).ok_or(BenchFault::Wrong)?;
        Ok(answer(&reply, asked, [began, Instant::now()], item.size))
    }
}

/// Reads the answer to a pull, which must have these `bytes` of `item` or its manifest.
fn read_body(
    connection: &mut impl Read,
    item: &BenchItem,
    Range { start: mut offset, end }: Range<u64>,
) -> Result<Pulled, BenchFault> {
    let (mut first_byte, mut manifest) = (None, None);
    loop {
        match (read_record(connection)?, &mut manifest) {
            (Some(Record::Start(start)), _) if start.head.status() == File::MANIFEST_STATUS => {
                manifest = Some((start.head, Vec::new()));
            }
            (Some(Record::Data(bytes)), Some((_, body))) if body.len() < PIECE_LEN => {
                body.extend_from_slice(&bytes);
            }
            (Some(Record::End(_)), Some((head, body))) => {
                return File::of_item(head, body).map(Pulled::Manifest).ok_or(BenchFault::Wrong);
            }
            (Some(Record::Data(bytes)), None) if item.has_at(offset, &bytes) => {
                first_byte.get_or_insert_with(Instant::now);
                offset += bytes.len() as u64;
            }
            (Some(Record::End(_)), None) if offset == end => break,
            // Each piece has an end of its own.
            (Some(Record::End(_)), None) if offset < end && offset % PIECE_LEN as u64 == 0 => {}
            (Some(Record::Data(_) | Record::End(_)), _) => return Err(BenchFault::Wrong),
            (Some(Record::Refused(refusal)), _) => return Err(BenchFault::failed(refusal)),
            _ => {}
        }
    }
    let now = Instant::now();
    Ok(Pulled::Body([first_byte.unwrap_or(now), now]))
}

impl Transport for Mesh {
    fn fetch(&mut self, items: &[BenchItem]) -> Vec<Result<Answer, BenchFault>> {
        let mut progress: Vec<_> = items.iter().map(|_| MeshProgress::waiting()).collect();
        let asked = match self.ask(items, None, &mut progress) {
            Ok(asked) => asked,
            Err(error) => return vec![Err(error.into()); items.len()],
        };
        let offers_only = self.request.header.flags.any(Flags::OFFER_ONLY);
        let finish = |(item, progress)| match progress {
            MeshProgress::Waiting(..) => Err(BenchFault::Lost),
            MeshProgress::Offered(offer, at) if offers_only => {
                Ok(answer(&offer.reply, asked, [at; 2], 0))
            }
            MeshProgress::Offered(offer, _) => match self.pull(item, None, &offer)? {
                Pulled::Body(span) => Ok(answer(&offer.reply, asked, span, item.size)),
                Pulled::Manifest(file) => self.pieces(item, &file, asked),
            },
            MeshProgress::Manifest(file) => self.pieces(item, &file, asked),
            MeshProgress::Ended(result) => result,
        };
        items.iter().zip(progress).map(finish).collect()
    }

    fn warm(&mut self, item: BenchItem) -> Result<(), BenchFault> {
        // A gateway may drop a fetch that nobody pulls.
        let flags = std::mem::take(&mut self.request.header.flags);
        let result = self.fetch(&[item]).remove(0);
        self.request.header.flags = flags;
        result.map(drop)
    }
}

impl MeshProgress {
    fn waiting() -> Self {
        Self::Waiting(Reassembly::default(), None)
    }

    fn advance(&mut self, message: Message, item: &BenchItem, asked: Instant, now: Instant) {
        let Self::Waiting(assembly, first_byte) = self else { return };
        match message {
            Message::Frame(frame) => {
                let span = [*first_byte.get_or_insert(now), now];
                assembly.add(&frame);
                if let Some(mut bytes) = assembly.take_whole() {
                    let parsed = Seal::parse(&mut bytes).and_then(|_| Head::parse(&mut bytes));
                    if let Some(file) =
                        parsed.as_ref().ok().and_then(|it| File::of_item(it, &bytes))
                    {
                        return *self = Self::Manifest(file);
                    }
                    let right = parsed.is_ok() && item.is(&bytes);
                    let answer = right.then(|| answer(&frame.reply, asked, span, item.size));
                    *self = Self::Ended(answer.ok_or(BenchFault::Wrong));
                }
            }
            Message::Offer(offer) => *self = Self::Offered(Box::new(offer), now),
            Message::Notice(Notice { news: NoticeBody::Refused(refusal), .. }) => {
                *self = Self::Ended(Err(BenchFault::failed(refusal)));
            }
            _ => {}
        }
    }
}

fn answer(reply: &Reply, asked: Instant, span: [Instant; 2], bytes: u64) -> Answer {
    let role = if reply.header.flags.any(Flags::FROM_KERNEL) { "kernel" } else { "daemon" };
    let by = Answerer { addr: Some(reply.holder.ip()), role };
    let [first_byte, last_byte] = span;
    Answer { asked, first_byte, last_byte, bytes, hops: Some(reply.distance.0), by }
}

fn read_record(connection: &mut impl Read) -> Result<Option<Record>, BenchFault> {
    let mut header = [0; stream::RECORD_HEADER];
    connection.read_exact(&mut header)?;
    let (kind, len) = stream::parse_header(header).map_err(BenchFault::failed)?;
    let mut payload = vec![0; len];
    connection.read_exact(&mut payload)?;
    Record::parse(kind, payload.into()).map_err(BenchFault::failed)
}
