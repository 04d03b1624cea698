//! The mesh protocol, as a requester speaks it. It never asks twice, so that loss shows.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cache_common::Addr;
use cache_common::wire::{Flags, FrameSet, Header, Kind, Reply, Request};
use cache_core::wire::stream::{self, Pull, Record};
use cache_core::wire::{Message, Notice, NoticeBody, Offer, Query, Reassembly};
use cache_core::{Head, Key, Seal};

use super::datagrams::Datagrams;
use super::item::BenchItem;
use super::options::LoadOptions;
use super::transport::{Answer, Answerer, Fault, Transport, connect};

pub(super) struct Mesh {
    socket: Datagrams,
    /// All but the id and the tag.
    request: Request,
    origin: String,
    port: u16,
    timeout: Duration,
    connections: HashMap<Addr, BufReader<TcpStream>>,
}

/// How far one request has got.
enum Progress {
    /// Holds when the first frame came.
    Waiting(Reassembly, Option<Instant>),
    Offered(Box<Offer>, Instant),
    Ended(Result<Answer, Fault>),
}

impl Mesh {
    pub(super) fn new(server: SocketAddr, options: &LoadOptions) -> io::Result<Self> {
        let timeout = options.timeout.0;
        let socket = Datagrams::new(server, options.burst as usize, timeout)?;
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

    /// Sends the requests, and reads until none of `progress` is waiting.
    fn ask(&mut self, items: &[BenchItem], progress: &mut [Progress]) -> io::Result<Instant> {
        let first_tag = self.request.header.tag.get();
        let mut burst = Vec::new();
        for item in items {
            let key = self.key(item);
            self.request.header.id = key.id();
            burst.extend_from_slice(&Query::new(self.request, Some(&key)).emit(Kind::REQUEST));
            self.request.header.tag = self.request.header.tag.get().wrapping_add(1).into();
        }
        let asked = self.socket.send(&burst, items.len())?;
        while progress.iter().any(|it| matches!(it, Progress::Waiting(..))) {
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

    /// Pulls an offered item through its Cache_List, and says when its body began and ended.
    fn pull(
        &mut self,
        item: &BenchItem,
        Offer { reply, list }: &Offer,
    ) -> Result<[Instant; 2], Fault> {
        let kept = list.0.iter().enumerate().filter(|(at, _)| reply.header.kept.contains(*at));
        let mut chain: Vec<_> = kept.map(|(_, entry)| entry.addr).chain([reply.holder]).collect();
        let peer = chain.remove(0);
        let mut connection = match self.connections.remove(&peer) {
            Some(connection) => connection,
            None => BufReader::new(connect((peer.ip(), self.port).into(), self.timeout)?),
        };
        let (id, key, mut out) = (reply.header.id, Some(self.key(item)), Vec::new());
        Record::Pull(Pull { id, key, version: reply.version, chain, ..Pull::default() })
            .emit(&mut out);
        connection.get_mut().write_all(&out)?;

        let (mut offset, mut first_byte) = (0, None);
        loop {
            match read_record(&mut connection)? {
                Some(Record::Data(bytes)) if item.has_at(offset, &bytes) => {
                    first_byte.get_or_insert_with(Instant::now);
                    offset += bytes.len() as u64;
                }
                Some(Record::End(_)) if offset == item.size => break,
                Some(Record::Data(_) | Record::End(_)) => return Err(Fault::Wrong),
                Some(Record::Refused(refusal)) => return Err(Fault::failed(refusal)),
                _ => {}
            }
        }
        let now = Instant::now();
        self.connections.insert(peer, connection);
        Ok([first_byte.unwrap_or(now), now])
    }
}

impl Transport for Mesh {
    fn fetch(&mut self, items: &[BenchItem]) -> Vec<Result<Answer, Fault>> {
        let waiting = |_| Progress::Waiting(Reassembly::default(), None);
        let mut progress: Vec<_> = items.iter().map(waiting).collect();
        let asked = match self.ask(items, &mut progress) {
            Ok(asked) => asked,
            Err(error) => return vec![Err(error.into()); items.len()],
        };
        let offers_only = self.request.header.flags.any(Flags::OFFER_ONLY);
        let finish = |(item, progress)| match progress {
            Progress::Waiting(..) => Err(Fault::Lost),
            Progress::Offered(offer, at) if offers_only => {
                Ok(answer(&offer.reply, asked, [at; 2], 0))
            }
            Progress::Offered(offer, _) => {
                Ok(answer(&offer.reply, asked, self.pull(item, &offer)?, item.size))
            }
            Progress::Ended(result) => result,
        };
        items.iter().zip(progress).map(finish).collect()
    }

    fn warm(&mut self, item: BenchItem) -> Result<(), Fault> {
        // A gateway may drop a fetch that nobody pulls.
        let flags = std::mem::take(&mut self.request.header.flags);
        let result = self.fetch(&[item]).remove(0);
        self.request.header.flags = flags;
        result.map(drop)
    }
}

impl Progress {
    fn advance(&mut self, message: Message, item: &BenchItem, asked: Instant, now: Instant) {
        let Self::Waiting(assembly, first_byte) = self else { return };
        match message {
            Message::Frame(frame) => {
                let span = [*first_byte.get_or_insert(now), now];
                assembly.add(&frame);
                if let Some(mut bytes) = assembly.take_whole() {
                    let parsed = Seal::parse(&mut bytes).and_then(|_| Head::parse(&mut bytes));
                    let right = parsed.is_ok() && item.is(&bytes);
                    let answer = right.then(|| answer(&frame.reply, asked, span, item.size));
                    *self = Self::Ended(answer.ok_or(Fault::Wrong));
                }
            }
            Message::Offer(offer) => *self = Self::Offered(Box::new(offer), now),
            Message::Notice(Notice { news: NoticeBody::Refused(refusal), .. }) => {
                *self = Self::Ended(Err(Fault::failed(refusal)));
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

fn read_record(connection: &mut impl Read) -> Result<Option<Record>, Fault> {
    let mut header = [0; stream::RECORD_HEADER];
    connection.read_exact(&mut header)?;
    let (kind, len) = stream::parse_header(header).map_err(Fault::failed)?;
    let mut payload = vec![0; len];
    connection.read_exact(&mut payload)?;
    Record::parse(kind, payload.into()).map_err(Fault::failed)
}
