//! The messages of replication. Each follows an empty index, so a router that does not know them
//! finds nothing wrong with it.

use bytes::{Buf, BufMut, Bytes};
use cache_common::wire::MAX_DATAGRAM;
use cache_common::{Addr, Hops, ItemId};

use super::order::{ContentId, Order};
use crate::item::Key;
use crate::pieces::{MAX_BODY, SegmentRanges};
use crate::wire::{REPLICATION, WireError, Zone, put_hosts, take, take_hosts};

/// Any message of replication.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplicationMessage {
    /// Flooded.
    Query(MeshQuery),
    /// Sent to the router that asked.
    Report(Report),
    /// Sent to a router that has reported room for a share.
    Assignment(Assignment),
    /// Sent only in answer to [`MeshQuery::for_hosts`], so never to a router that does not know it.
    Hosts(Hosts),
    /// Sent only in answer to [`MeshQuery::for_topic`], so the same holds for it.
    Bulletin(Bulletin),
}

/// What every router can be asked about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// Its version, store, problems and neighbours.
    Status,
    /// What it offers to residents.
    Portal,
}

/// A router's answer on a [`Topic`]. Only hosts read it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bulletin {
    /// The query's.
    pub token: u32,
    /// How far the query had come.
    pub hops: Hops,
    /// At most [`Bulletin::MAX_LEN`] bytes.
    pub json: Bytes,
}

impl Bulletin {
    /// What fits a datagram.
    pub const MAX_LEN: usize = MAX_DATAGRAM - 64;
}

/// Asks who has any of a URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MeshQuery {
    /// Repeated in the reports.
    pub token: u32,
    /// The id of the URL with no variant.
    pub url: ItemId,
    /// Only routers that have pinned it are to report.
    pub only_pinned: bool,
    /// To be carried out first.
    pub order: Option<Order>,
}

impl MeshQuery {
    /// Asks which hosts' content routers have. To one that does not know this, it is a query for a
    /// URL that nobody has pinned.
    pub fn for_hosts(token: u32) -> Self {
        Self::for_name(token, "http://hosts.cache-user.invalid/")
    }

    /// Asks for a [`Bulletin`], in the same manner.
    pub fn for_topic(token: u32, topic: Topic) -> Self {
        match topic {
            Topic::Status => Self::for_name(token, "http://status.cache-user.invalid/"),
            Topic::Portal => Self::for_name(token, "http://portal.cache-user.invalid/"),
        }
    }

    fn for_name(token: u32, url: &str) -> Self {
        Self { token, url: Key::new(url, "").id(), only_pinned: true, order: None }
    }

    /// Whether [`Self::for_topic`] has made it, with this `topic`.
    pub fn is_for(&self, topic: Topic) -> bool {
        *self == Self::for_topic(self.token, topic)
    }

    /// Whether [`Self::for_hosts`] has made it.
    pub fn is_for_hosts(&self) -> bool {
        *self == Self::for_hosts(self.token)
    }
}

/// The hosts whose content one router has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hosts {
    /// The query's.
    pub token: u32,
    /// The most useful first. Those that do not fit the datagram are left out.
    pub names: Vec<String>,
}

/// What one router has. It sends a report for each of its copies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The query's.
    pub token: u32,
    /// How far the query had come.
    pub hops: Hops,
    /// The router has carried out the query's order.
    pub obeyed: bool,
    /// Bytes that it would add to its share of the file that the order spreads.
    pub room: u64,
    /// The share that it keeps, or is fetching.
    pub share: SegmentRanges,
    /// `None` if it has nothing of the URL.
    pub copy: Option<StoredCopy>,
}

impl Report {
    /// Answers no query, and tells a server that its items lack a signature that the sender trusts.
    /// A router that does not know this ignores it.
    pub fn of_distrust() -> Self {
        Self { token: 0, hops: Hops::UNKNOWN, ..Self::default() }
    }
}

/// All or a part of one version of a URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredCopy {
    /// The item, or the manifest of the large file.
    pub item: ItemId,
    /// The version.
    pub content: ContentId,
    /// The body's length, if the router knows that.
    pub len: Option<u64>,
    /// The router has `item`, and not only pieces.
    pub has_item: bool,
    /// It is pinned there.
    pub pinned: bool,
    /// The item has not expired.
    pub fresh: bool,
    /// Its origin forbids serving it once it has.
    pub must_revalidate: bool,
    /// The segments that are there whole.
    pub held: SegmentRanges,
}

/// Tells a router what its share of a spread file is from now on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// The file.
    pub content: ContentId,
    /// How many routers have segments to fetch. They divide their time on the links by that.
    pub fetching: u8,
    /// All of the share.
    pub share: SegmentRanges,
}

fn pack<const N: usize>(flags: [bool; N]) -> u8 {
    flags.iter().rev().fold(0, |byte, &flag| byte << 1 | u8::from(flag))
}

fn unpack<const N: usize>(byte: u8) -> [bool; N] {
    std::array::from_fn(|bit| byte >> bit & 1 != 0)
}

impl ReplicationMessage {
    /// Its UDP payload, as a zone message of the router `origin`.
    pub fn emit(&self, origin: Addr, sequence: u16, radius: Hops) -> Bytes {
        let zone = Zone { hops: Hops(0), origin, sequence, radius, body: Zone::EMPTY_INDEX };
        let mut out = zone.emit_extended(REPLICATION);
        match self {
            Self::Query(MeshQuery { token, url, only_pinned, order }) => {
                out.put_slice(&[1, pack([order.is_some(), *only_pinned])]);
                out.put_u32(*token);
                match order {
                    Some(order) => order.emit(&mut out),
                    None => out.put_slice(&url.0),
                }
            }
            Self::Report(Report { token, hops, obeyed, room, share, copy }) => {
                out.put_slice(&[2, pack([copy.is_some(), *obeyed])]);
                out.put_u32(*token);
                out.put_u8(hops.0);
                out.put_u64(*room);
                share.emit(&mut out);
                copy.iter().for_each(|copy| copy.emit(&mut out));
            }
            Self::Assignment(Assignment { content, fetching, share }) => {
                out.put_slice(&[3, *fetching]);
                out.put_slice(&content.0.0);
                share.emit(&mut out);
            }
            Self::Hosts(Hosts { token, names }) => {
                out.put_slice(&[4, 0]);
                out.put_u32(*token);
                put_hosts(&mut out, names, MAX_DATAGRAM);
            }
            Self::Bulletin(Bulletin { token, hops, json }) => {
                out.put_slice(&[5, hops.0]);
                out.put_u32(*token);
                out.put_slice(json);
            }
        }
        out.into()
    }

    pub(crate) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        let bytes = &mut bytes;
        match (bytes.try_get_u8()?, bytes.try_get_u8()?) {
            (1, flags) => {
                let ([has_order, only_pinned], token) = (unpack(flags), bytes.try_get_u32()?);
                let order = has_order.then(|| Order::parse(bytes)).transpose()?;
                let url = order.as_ref().map_or_else(|| take(bytes), |order| Ok(order.url()))?;
                Ok(Self::Query(MeshQuery { token, url, only_pinned, order }))
            }
            (2, flags) => {
                let ([has_copy, obeyed], token) = (unpack(flags), bytes.try_get_u32()?);
                let (hops, room) = (take(bytes)?, bytes.try_get_u64()?);
                let share = SegmentRanges::parse(bytes)?;
                let copy = has_copy.then(|| StoredCopy::parse(bytes)).transpose()?;
                Ok(Self::Report(Report { token, hops, obeyed, room, share, copy }))
            }
            (3, fetching) => {
                let (content, share) = (ContentId(take(bytes)?), SegmentRanges::parse(bytes)?);
                Ok(Self::Assignment(Assignment { content, fetching, share }))
            }
            (4, _) => {
                Ok(Self::Hosts(Hosts { token: bytes.try_get_u32()?, names: take_hosts(bytes)? }))
            }
            (5, hops) => {
                let (token, json) = (bytes.try_get_u32()?, Bytes::copy_from_slice(bytes));
                Ok(Self::Bulletin(Bulletin { token, hops: Hops(hops), json }))
            }
            _ => Err(WireError::UnknownKind),
        }
    }
}

impl StoredCopy {
    /// Whether any router may serve its item while the origin cannot be reached.
    pub fn serves_offline(&self) -> bool {
        self.has_item && (self.fresh || self.pinned && !self.must_revalidate)
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.item.0);
        out.put_slice(&self.content.0.0);
        out.put_u64(self.len.unwrap_or(u64::MAX));
        out.put_u8(pack([self.has_item, self.pinned, self.fresh, self.must_revalidate]));
        self.held.emit(out);
    }

    fn parse(bytes: &mut &[u8]) -> Result<Self, WireError> {
        let (item, content) = (take(bytes)?, ContentId(take(bytes)?));
        let len = Some(bytes.try_get_u64()?).filter(|&len| len <= MAX_BODY);
        let [has_item, pinned, fresh, must_revalidate] = unpack(bytes.try_get_u8()?);
        let held = SegmentRanges::parse(bytes)?;
        Ok(Self { item, content, len, has_item, pinned, fresh, must_revalidate, held })
    }
}

/// A message that has arrived.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Envelope {
    /// The address that its sender is known by.
    pub from: Addr,
    /// How far it came.
    pub hops: Hops,
    /// What it says.
    pub message: ReplicationMessage,
}

impl Zone {
    /// The message of replication in the datagram that this was parsed from, if it has one.
    pub fn replication(&self, datagram: &[u8]) -> Option<Result<ReplicationMessage, WireError>> {
        self.extension(datagram, REPLICATION).map(ReplicationMessage::parse)
    }
}
