//! What `--check` finds by trying the mesh: who answers, and whether their replies come back.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::{FrameSet, Header, INITIAL_TTL, Kind, MAX_DATAGRAM, Request};
use cache_core::transfer::{Decoder, TransferRecord};
use cache_core::wire::stream::{Pull, Record};
use cache_core::wire::{EchoResult, Hello, Message, Probe, ProbeKind, Query, Zone, ZoneBody};
use cache_core::{Addr, AddressFindings, Endpoint, Hops, ItemId, Key, LinkPeers, Source};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout, timeout_at};

use crate::net::{Datagrams, IfIndex, Received, connect};
use crate::sorted::{SortedMap, SortedSet};
use crate::timers::{CHECK_PEERS_WAIT, CHECK_SERVER_WAIT, CHECK_TCP_WAIT};

/// Each datagram is sent this often, since radios lose some.
const TRIES: u32 = 4;

/// The most neighbours, and the most servers, that are noted.
const MOST: usize = 32;

/// What a neighbour said.
pub(super) struct PeerAnswer {
    pub link: IfIndex,
    pub results: Vec<(Addr, EchoResult)>,
}

#[derive(Default)]
pub(super) struct Reachability {
    /// By the address that each neighbour is known by.
    pub answers: SortedMap<Addr, PeerAnswer>,
    /// Each neighbour whose echo arrived, with the address that it arrived at.
    echoes: SortedSet<(Addr, Addr)>,
    /// The routers whose multicast arrives.
    pub heard: SortedMap<Addr, IfIndex>,
    /// Each server, with its address in the other family.
    pub servers: SortedMap<Addr, Addr>,
}

impl Reachability {
    /// Asks the neighbours on `links` to test `addresses`, of which there must be one.
    pub(super) async fn take(
        socket: &Datagrams,
        port: u16,
        links: &[(IfIndex, LinkPeers)],
        addresses: &[Addr],
    ) -> Self {
        let (mut survey, origin, token) = (Self::default(), addresses[0], rand::random());
        let own_v4 = addresses.iter().copied().find(Addr::is_v4).unwrap_or_default();
        let mut question = Probe::new(ProbeKind::Question, token, addresses);
        question.wants_servers = true;
        for _ in 0..TRIES {
            // Routers of the first release answer only a hello.
            let body = ZoneBody::Hello(Hello { solicits: true, ..Hello::default() });
            let (hops, radius, sequence) = (Hops(0), Hops(1), rand::random());
            let hello = Zone { hops, origin, sequence, radius, body }.emit();
            let question = question.emit(origin, rand::random());
            // What cannot be sent shows as a missing answer.
            for (link, peers) in links {
                _ = socket.broadcast(*link, own_v4, &hello);
                _ = socket.broadcast(*link, own_v4, &question);
                for &addr in peers.neighbours.iter().chain(&peers.gateways) {
                    _ = socket.send(
                        &Endpoint { addr, port, link: Some(link.0) },
                        own_v4,
                        &question,
                    );
                }
            }
            let until = Instant::now() + CHECK_PEERS_WAIT;
            while Instant::now() < until
                && let Ok(Ok(())) = timeout_at(until, socket.readable()).await
            {
                let is_mesh =
                    |it: &Received| links.iter().any(|(link, _)| link.0 == it.source.link);
                if let Some(received) = socket.receive().filter(is_mesh) {
                    if let Some(answer) = answer_challenge(&received, origin) {
                        let Source { addr, port, link, .. } = received.source;
                        _ = socket.send(
                            &Endpoint { addr, port, link: Some(link) },
                            own_v4,
                            &answer,
                        );
                    }
                    survey.note(&received, token, addresses);
                }
            }
        }
        survey
    }

    fn note(&mut self, received: &Received, token: u32, own: &[Addr]) {
        let Ok(Message::Zone(zone)) = Message::parse(&received.datagram) else { return };
        let link = IfIndex(received.source.link);
        match (zone.probe(&received.datagram), &zone.body) {
            (Some(Ok(probe)), _) if probe.token == token => match probe.kind {
                ProbeKind::Answer if self.answers.len() < MOST => {
                    self.answers.insert(zone.origin, PeerAnswer { link, results: probe.addresses });
                }
                ProbeKind::Echo if self.echoes.len() < MOST * Probe::MAX_ADDRESSES => {
                    self.echoes.extend(probe.addresses.first().map(|it| (zone.origin, it.0)));
                }
                _ => {}
            },
            _ if own.contains(&zone.origin) => {}
            (_, ZoneBody::Server(server)) if self.servers.len() < MOST => {
                self.servers.insert(zone.origin, server.also);
            }
            (_, ZoneBody::Hello(_))
                if received.multicast && zone.hops == Hops(0) && self.heard.len() < MOST =>
            {
                self.heard.insert(zone.origin, link);
            }
            _ => {}
        }
    }
}

impl AddressFindings for Reachability {
    fn echoes(&self, addr: Addr) -> usize {
        self.echoes.iter().filter(|(_, to)| *to == addr).count()
    }

    fn faults(&self, addr: Addr) -> Vec<(Addr, EchoResult)> {
        let faults = self.answers.iter().filter_map(|(&neighbour, answer)| {
            let &(_, result) = answer.results.iter().find(|(it, _)| *it == addr)?;
            let fine = result == EchoResult::Untested || self.echoes.contains(&(neighbour, addr));
            (!fine).then_some((neighbour, result))
        });
        faults.collect()
    }
}

/// A neighbour asks a question of its own before it tells of its servers.
fn answer_challenge(received: &Received, origin: Addr) -> Option<Bytes> {
    let Ok(Message::Zone(zone)) = Message::parse(&received.datagram) else { return None };
    let probe = zone.probe(&received.datagram)?.ok()?;
    let is_challenge = probe.kind == ProbeKind::Question && probe.addresses.is_empty();
    is_challenge.then(|| Probe::new(ProbeKind::Answer, probe.token, &[]).emit(origin, 0))
}

/// No router has it. With no key, a server cannot look for it at any origin either.
fn absent_item() -> ItemId {
    Key::new(&format!("http://check.invalid/{:x}", rand::random::<u64>()), "").id()
}

/// Sends `server` a request from `own`, and returns the time that its reply took, and the reply.
pub(super) async fn ask_over_udp(
    own: SocketAddr,
    server: Endpoint,
) -> io::Result<(Duration, Message)> {
    let socket = UdpSocket::bind(own).await?;
    match own {
        SocketAddr::V4(_) => socket.set_ttl(INITIAL_TTL.into())?,
        SocketAddr::V6(_) => SockRef::from(&socket).set_unicast_hops_v6(INITIAL_TTL.into())?,
    }
    let (mut buffer, port) = ([0; MAX_DATAGRAM], socket.local_addr()?.port().into());
    for _ in 0..TRIES {
        let (id, tag, requester) = (absent_item(), rand::random::<u32>().into(), own.ip().into());
        let header =
            Header { tag, port, frames: FrameSet::ALL, id, requester, ..Header::default() };
        let request =
            Query::new(Request { header, server: server.addr, ..Request::default() }, None);
        let sent = Instant::now();
        socket.send_to(&request.emit(Kind::REQUEST), (server.addr.ip(), server.port)).await?;
        while sent.elapsed() < CHECK_SERVER_WAIT
            && let Ok(len) = timeout_at(sent + CHECK_SERVER_WAIT, socket.recv(&mut buffer)).await
        {
            let Ok(reply) = Message::parse(&Bytes::copy_from_slice(&buffer[..len?])) else {
                continue;
            };
            let answered = match &reply {
                Message::Offer(offer) => offer.reply.header.id,
                Message::Notice(notice) => notice.header.id,
                _ => continue,
            };
            if answered == id {
                return Ok((sent.elapsed(), reply));
            }
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

/// Pulls from `server`, and waits for the first record of its answer.
pub(super) async fn ask_over_tcp(own: Addr, server: Endpoint) -> io::Result<()> {
    let exchange = async {
        let (mut stream, mut pull) = (connect(&server, own, None, None).await?, Vec::new());
        let record = Record::Pull(Pull { id: absent_item(), ..Pull::default() });
        TransferRecord::from(record).emit(&mut pull);
        stream.write_all(&pull).await?;
        let mut decoder = Decoder::for_puller();
        while decoder.next_record().map_err(io::Error::other)?.is_none() {
            if stream.read_buf(decoder.buffer()).await? == 0 {
                return Err(io::ErrorKind::ConnectionReset.into());
            }
        }
        Ok(())
    };
    timeout(CHECK_TCP_WAIT, exchange).await?
}
