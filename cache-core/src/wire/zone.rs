//! What routers broadcast about themselves: hellos, changes to their caches, and being a server.
//!
//! Bytes after a known body are ignored and passed on, which leaves room to extend each.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use cache_common::wire::{Kind, MAX_DATAGRAM, Prefix};
use cache_common::{Addr, Fingerprint, Hops};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::fields::{WireError, put_hosts, take, take_hosts, take_many};

/// Prefix, origin, sequence number, radius and flags.
pub(super) const FIXED: usize = 24;

/// The flag of an index that [`Gossip`] follows.
const GOSSIPS: u8 = 2;

/// The flag of an empty index that [`HeldSegments`](super::HeldSegments) follow. Routers that know no pieces pass it on.
pub(super) const HELD_SEGMENTS: u8 = 4;

/// The flag of an empty index that a [`Probe`](super::Probe) follows.
pub(super) const PROBE: u8 = 8;

/// The flag of an empty index that a message of replication follows.
pub(crate) const REPLICATION: u8 = 16;

/// The flag of an empty index that the address of a server follows, which does not answer the origin.
const WARNING: u8 = 32;

/// The flag of an announcement that an [`UplinkReport`](super::UplinkReport) follows.
pub(super) const UPLINK: u8 = 2;

pub(super) const EMPTY_INDEX_LEN: usize = FIXED + 4;

/// A message that is flooded to the routers within a radius.
#[derive(Clone, Debug, PartialEq)]
pub struct Zone {
    /// Links crossed before this broadcast.
    pub hops: Hops,
    /// The router that it is about.
    pub origin: Addr,
    /// Counts the origin's messages, so that a copy is passed on only once.
    pub sequence: u16,
    /// How far it is flooded.
    pub radius: Hops,
    /// What it says.
    pub body: ZoneBody,
}

/// What a zone message says.
#[derive(Clone, Debug, PartialEq)]
pub enum ZoneBody {
    /// The origin is there.
    Hello(Hello),
    /// Its cache has changed.
    Index(Index),
    /// It is a server.
    Server(Announcement),
}

/// Tells the zone that a router is there.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hello {
    /// The origin has just come up, and wants to hear of its neighbours and of servers.
    pub solicits: bool,
    /// Not empty if the origin runs the socket datapath: the addresses that a route may name it by.
    pub socket_addresses: Vec<Addr>,
}

/// A change to the origin's cache.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Index {
    /// Forget what was heard from the origin before.
    pub reset: bool,
    /// Items that it has gained.
    pub cached: Vec<Fingerprint>,
    /// Items that it has dropped.
    pub evicted: Vec<Fingerprint>,
    /// Only `auto` sends it.
    pub gossip: Option<Gossip>,
}

/// What `auto` adds to an index.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gossip {
    /// Counts the origin's indexes, so that a gap shows a loss.
    pub serial: u8,
    /// For each of [`Index::cached`], how long it stays fresh at least.
    pub lives: Vec<CompactTtl>,
    /// What the origin's applications have asked for since its last index.
    pub asked: Vec<Fingerprint>,
}

/// A span of time in one byte: 2^(n/8) - 1 seconds.
#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct CompactTtl(pub u8);

impl CompactTtl {
    pub(crate) fn at_most(span: Duration) -> Self {
        Self(((span.as_secs_f32() + 1.0).log2() * 8.0) as u8)
    }

    /// Rounded down.
    pub fn seconds(self) -> u64 {
        ((f32::from(self.0) / 8.0).exp2() - 1.0) as u64
    }
}

impl Gossip {
    fn parse(bytes: &mut &[u8], cached: usize) -> Result<Self, WireError> {
        let serial = bytes.try_get_u8()?;
        let (lives, asked) = (take_many(bytes, cached)?, bytes.try_get_u8()?);
        Ok(Self { serial, lives, asked: take_many(bytes, asked.into())? })
    }
}

/// Tells the mesh that a router is a server.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Announcement {
    /// The server's address in the other family, or [`Addr::NONE`].
    pub also: Addr,
    /// How long to believe it; whole seconds.
    pub valid: Duration,
    /// What it has to give.
    pub serves: ServedHosts,
}

impl Hello {
    /// The most addresses in one hello.
    pub const MAX_ADDRESSES: usize = 64;
}

impl Index {
    /// How many fingerprints fit one datagram.
    pub const CAPACITY: usize = (MAX_DATAGRAM - FIXED - 4) / size_of::<Fingerprint>();
}

impl Zone {
    pub(crate) const EMPTY_INDEX: ZoneBody = ZoneBody::Index(Index {
        reset: false,
        cached: Vec::new(),
        evicted: Vec::new(),
        gossip: None,
    });

    /// The server that the datagram which this was parsed from warns of, if it is a warning.
    pub fn warning(&self, datagram: &[u8]) -> Option<Addr> {
        take(&mut self.extension(datagram, WARNING)?).ok()
    }

    /// It is an empty index.
    pub(crate) fn emit_with_warning(&self, server: &Addr) -> Bytes {
        [&self.emit_extended(WARNING), server.as_bytes()].concat().into()
    }

    /// What follows an empty index that has `flag`.
    pub(crate) fn extension<'a>(&self, datagram: &'a [u8], flag: u8) -> Option<&'a [u8]> {
        let flagged = datagram.get(FIXED - 1).is_some_and(|flags| flags & flag != 0);
        datagram.get(EMPTY_INDEX_LEN..).filter(|_| flagged && self.body == Self::EMPTY_INDEX)
    }

    /// An empty index, ready for the extension that `flag` announces.
    pub(crate) fn emit_extended(&self, flag: u8) -> Vec<u8> {
        let mut out = Vec::from(self.emit());
        out[FIXED - 1] |= flag;
        out
    }

    /// The originator of `datagram`, if that is a zone message.
    pub(crate) fn origin_of(mut datagram: &[u8]) -> Option<Addr> {
        let prefix: Prefix = take(&mut datagram).ok()?;
        let is_zone = matches!(prefix.kind, Kind::INDEX | Kind::HELLO | Kind::SERVER);
        take(&mut datagram).ok().filter(|_| is_zone)
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        let bytes = &mut bytes;
        let (prefix, origin): (Prefix, _) = (take(bytes)?, take(bytes)?);
        let (sequence, radius) = (bytes.try_get_u16()?, take(bytes)?);
        let flags = bytes.try_get_u8()?;
        let flag = flags & 1 != 0;
        let body = match prefix.kind {
            Kind::HELLO => {
                let count = usize::from(bytes.try_get_u8()?);
                if count > Hello::MAX_ADDRESSES {
                    return Err(WireError::Field);
                }
                ZoneBody::Hello(Hello {
                    solicits: flag,
                    socket_addresses: take_many(bytes, count)?,
                })
            }
            Kind::INDEX => {
                let (cached, evicted) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
                ZoneBody::Index(Index {
                    reset: flag,
                    cached: take_many(bytes, cached.into())?,
                    evicted: take_many(bytes, evicted.into())?,
                    gossip: (flags & GOSSIPS != 0)
                        .then(|| Gossip::parse(bytes, cached.into()))
                        .transpose()?,
                })
            }
            _ => {
                let also = take(bytes)?;
                let valid = Duration::from_secs(bytes.try_get_u16()?.into());
                let serves = ServedHosts { gateway: flag, hosts: take_hosts(bytes)? };
                ZoneBody::Server(Announcement { also, valid, serves })
            }
        };
        Ok(Self { hops: prefix.hops, origin, sequence, radius, body })
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        self.emit_within(MAX_DATAGRAM).into()
    }

    pub(super) fn emit_within(&self, room: usize) -> Vec<u8> {
        let (kind, flag) = match &self.body {
            ZoneBody::Hello(hello) => (Kind::HELLO, hello.solicits),
            ZoneBody::Index(index) => (Kind::INDEX, index.reset),
            ZoneBody::Server(server) => (Kind::SERVER, server.serves.gateway),
        };
        let mut out = Vec::with_capacity(2 * FIXED);
        out.put_slice(Prefix { hops: self.hops, ..Prefix::new(kind) }.as_bytes());
        out.put_slice(self.origin.as_bytes());
        out.put_u16(self.sequence);
        let gossips = matches!(self.body, ZoneBody::Index(Index { gossip: Some(_), .. }));
        out.put_slice(&[self.radius.0, u8::from(flag) | (u8::from(gossips) * GOSSIPS)]);
        match &self.body {
            ZoneBody::Hello(hello) => {
                out.put_u8(hello.socket_addresses.len() as u8);
                out.put_slice(hello.socket_addresses.as_bytes());
            }
            ZoneBody::Index(index) => {
                out.put_u16(index.cached.len() as u16);
                out.put_u16(index.evicted.len() as u16);
                out.put_slice(index.cached.as_bytes());
                out.put_slice(index.evicted.as_bytes());
                if let Some(Gossip { serial, lives, asked }) = &index.gossip {
                    out.put_u8(*serial);
                    out.put_slice(lives.as_bytes());
                    out.put_u8(asked.len() as u8);
                    out.put_slice(asked.as_bytes());
                }
            }
            ZoneBody::Server(server) => {
                out.put_slice(server.also.as_bytes());
                out.put_u16(u16::try_from(server.valid.as_secs()).unwrap_or(u16::MAX));
                // Hosts that do not fit are reached by naming the server in `--server`.
                put_hosts(&mut out, &server.serves.hosts, room);
            }
        }
        out
    }
}

/// What a server has to give.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServedHosts {
    /// Anything on the web.
    pub gateway: bool,
    /// These hosts, in lower case.
    pub hosts: Vec<String>,
}

impl ServedHosts {
    /// Whether the node is a server at all.
    pub fn anything(&self) -> bool {
        self.gateway || !self.hosts.is_empty()
    }

    /// Whether `host` is listed by name.
    pub fn names(&self, host: &str) -> bool {
        self.hosts.iter().any(|served| served == host)
    }
}
