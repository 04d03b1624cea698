//! Probes: how a router finds neighbours without multicast, and learns whether they can reach it.
//!
//! A probe follows an empty index, so routers that know no probes find nothing wrong with it.

use bytes::{Buf, BufMut, Bytes};
use cache_common::{Addr, Hops};
use zerocopy::IntoBytes;

use super::fields::{WireError, repeat, take};
use super::zone::{PROBE, Zone};

const SUBSCRIBES: u8 = 1;
const WANTS_SERVERS: u8 = 2;

/// A question to a neighbour, or one of its two replies.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Probe {
    /// Which of the three it is.
    pub kind: ProbeKind,
    /// Chosen by the router that asks, and repeated in the replies.
    pub token: u32,
    /// The sender does not hear the receiver's multicast, and wants it by unicast.
    pub subscribes: bool,
    /// The sender of a question wants the announcements of the nearest servers.
    pub wants_servers: bool,
    /// Addresses of the router that asks. Only an answer has results.
    pub addresses: Vec<(Addr, EchoResult)>,
}

/// The part that a probe plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProbeKind {
    /// Asks for an answer, and for an echo to each address.
    Question = 1,
    /// Comes back over the link, and so needs no route.
    Answer = 2,
    /// Comes by the routing table, as the reply to a request would.
    Echo = 3,
}

/// What a neighbour did with one address of a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EchoResult {
    /// Nothing, as when it has no address in that family itself.
    Untested = 0,
    /// It sent an echo.
    Sent = 1,
    /// It has no route there.
    NoRoute = 2,
    /// It has that address too.
    Shared = 3,
    /// The address is outside its `--allow`.
    NotAllowed = 4,
}

impl Probe {
    /// The most addresses in one probe.
    pub const MAX_ADDRESSES: usize = 8;

    /// With no flags and no results. Addresses past the limit are left out.
    pub fn new(kind: ProbeKind, token: u32, addresses: &[Addr]) -> Self {
        let addresses = addresses.iter().take(Self::MAX_ADDRESSES);
        let addresses = addresses.map(|&addr| (addr, EchoResult::Untested)).collect();
        Self { kind, token, subscribes: false, wants_servers: false, addresses }
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        use EchoResult::*;
        use ProbeKind::*;
        let bytes = &mut bytes;
        let (kind, flags, token) = (bytes.try_get_u8()?, bytes.try_get_u8()?, bytes.try_get_u32()?);
        let kind = [Question, Answer, Echo].into_iter().find(|&it| it as u8 == kind);
        let count = usize::from(bytes.try_get_u8()?);
        if count > Self::MAX_ADDRESSES {
            return Err(WireError::Field);
        }
        let entry = || {
            let (addr, code) = (take(bytes)?, bytes.try_get_u8()?);
            let known =
                [Sent, NoRoute, Shared, NotAllowed].into_iter().find(|&it| it as u8 == code);
            Ok((addr, known.unwrap_or(Untested)))
        };
        Ok(Self {
            kind: kind.ok_or(WireError::UnknownKind)?,
            token,
            subscribes: flags & SUBSCRIBES != 0,
            wants_servers: flags & WANTS_SERVERS != 0,
            addresses: repeat(count, entry)?,
        })
    }

    /// Its UDP payload, as a zone message of the router `origin`.
    pub fn emit(&self, origin: Addr, sequence: u16) -> Bytes {
        let (hops, radius, body) = (Hops(0), Hops(1), Zone::EMPTY_INDEX);
        let mut out = Zone { hops, origin, sequence, radius, body }.emit_extended(PROBE);
        let flags = (u8::from(self.subscribes) * SUBSCRIBES)
            | (u8::from(self.wants_servers) * WANTS_SERVERS);
        out.put_slice(&[self.kind as u8, flags]);
        out.put_u32(self.token);
        out.put_u8(self.addresses.len() as u8);
        for (addr, result) in &self.addresses {
            out.put_slice(addr.as_bytes());
            out.put_u8(*result as u8);
        }
        out.into()
    }
}

impl Zone {
    /// The probe in the datagram that this was parsed from, if it has one.
    pub fn probe(&self, datagram: &[u8]) -> Option<Result<Probe, WireError>> {
        self.extension(datagram, PROBE).map(Probe::parse)
    }
}
