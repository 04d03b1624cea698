//! Both ends of the pull of an item, from its start or from where the last pull broke. The sender's
//! host reads the body.

use bytes::Bytes;

use super::decoder::TransferRecord;
use super::watchdog::{Liveness, Watchdog};
use crate::config::Delivery;
use crate::host::{Counter, TransferError};
use crate::item::{BodyHash, Expiry, Head, ItemError, Remaining, Seal};
use crate::node::EventContext;
use crate::pieces::MAX_BODY;
use crate::timers;
use crate::wire::Refusal;
use crate::wire::stream::{Pull, Record, Start};

/// As much of an item as has come. It outlasts a pull that breaks, for the next to go on from.
#[derive(Clone, Debug)]
pub struct PartialItem {
    head: Head,
    body_len: Option<u64>,
    hasher: blake3::Hasher,
    /// Items must be signed, and nothing shows yet that this head is.
    unsigned: bool,
}

/// What a record means for the host.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ItemEvent {
    /// Nothing has changed.
    Waiting,
    /// The sender is getting more of the item from its own source.
    Progress,
    /// The body follows, from the offset of the request.
    Started {
        /// A pull that goes on from another may bring a newer head for the same body.
        head: Head,
        /// `None` while an origin that did not say is still sending.
        body_len: Option<u64>,
        /// When the item goes stale.
        expiry: Expiry,
    },
    /// The next bytes of the body, which are not verified until it ends.
    Data(Bytes),
    /// The item is whole and verified, and the connection is free.
    Finished {
        /// Its server's.
        seal: Seal,
        /// Of all the data, that of earlier pulls included.
        body_hash: BodyHash,
    },
    /// The body that the host has is verified under a new head, and the connection is free.
    Renewed {
        /// The new head.
        head: Head,
        /// Its server's.
        seal: Seal,
        /// When the item goes stale now.
        expiry: Expiry,
    },
}

#[derive(Debug)]
enum Phase {
    Asked,
    Receiving,
    Renewing(Head, Expiry),
}

/// The puller's end of one pull of an item.
#[derive(Debug)]
pub struct ItemDownload {
    pull: Pull,
    /// The length of the body that [`Pull::have`] names.
    held_len: u64,
    partial: Option<PartialItem>,
    phase: Phase,
    watchdog: Watchdog,
}

impl ItemDownload {
    /// From the start. `held` is the hash and length of a body that need not be sent again.
    pub fn new(pull: Pull, held: Option<(BodyHash, u64)>) -> Self {
        Self {
            pull: Pull { offset: 0, have: held.map(|(hash, _)| hash), ..pull },
            held_len: held.map_or(0, |(_, len)| len),
            partial: None,
            phase: Phase::Asked,
            watchdog: Watchdog::new(timers::ITEM_STALL),
        }
    }

    /// From where an earlier pull broke.
    pub fn resume(pull: Pull, partial: PartialItem) -> Self {
        let mut download = Self::new(pull, None);
        (download.pull.offset, download.partial) = (partial.hasher.count(), Some(partial));
        download
    }

    /// The record that opens it.
    pub fn request(&self) -> TransferRecord {
        Record::Pull(self.pull.clone()).into()
    }

    /// What to report if the connection fails.
    pub fn lost(&self) -> TransferError {
        let received = self.partial.as_ref().map_or(0, |partial| partial.hasher.count());
        TransferError::Lost { progressed: received > self.pull.offset }
    }

    /// What has come, once the pull has broken.
    pub fn into_partial(self) -> Option<PartialItem> {
        self.partial
    }

    /// Takes the sender's next record.
    pub fn handle(
        &mut self,
        node: &mut EventContext,
        record: TransferRecord,
    ) -> Result<ItemEvent, TransferError> {
        let malformed = TransferError::Bad(ItemError::Malformed);
        let TransferRecord::Basic(record) = record else { return Err(malformed) };
        if let Record::KeepAlive(number) = record {
            return match self.watchdog.keep_alive(number, node.now()) {
                Liveness::Progress => Ok(ItemEvent::Progress),
                Liveness::Waiting => Ok(ItemEvent::Waiting),
                Liveness::Stalled => Err(self.lost()),
            };
        }
        self.watchdog.reset();
        match (record, &self.phase, &mut self.partial) {
            (Record::Refused(refusal), ..) => Err(TransferError::Refused(refusal)),
            (Record::Start(start), Phase::Asked, _) => self.start(node, start),
            (Record::Data(data), Phase::Receiving, Some(partial)) => {
                if partial.hasher.count() + data.len() as u64 > partial.body_len.unwrap_or(MAX_BODY)
                {
                    return Err(TransferError::Bad(ItemError::TooLong));
                }
                node.count(Counter::ReplyBytes, data.len() as u64);
                partial.hasher.update(&data);
                Ok(ItemEvent::Data(data))
            }
            (Record::End(seal), Phase::Receiving, Some(partial)) => {
                let (body_hash, len) =
                    (BodyHash(partial.hasher.finalize().into()), partial.hasher.count());
                if partial.body_len.is_some_and(|announced| announced != len) {
                    return Err(malformed);
                }
                match seal.verify(&self.pull.id, &partial.head, &body_hash, len, node.trust()) {
                    Ok(()) => Ok(ItemEvent::Finished { seal, body_hash }),
                    Err(_) if self.pull.offset > 0 => Err(TransferError::BadMixture),
                    Err(error) => Err(TransferError::Bad(error)),
                }
            }
            (Record::End(seal), Phase::Renewing(head, expiry), _) => {
                let held = self.pull.have.ok_or(malformed)?;
                seal.verify(&self.pull.id, head, &held, self.held_len, node.trust())
                    .map_err(TransferError::Bad)?;
                Ok(ItemEvent::Renewed { head: head.clone(), seal, expiry: *expiry })
            }
            _ => Err(malformed),
        }
    }

    fn start(&mut self, node: &EventContext, start: Start) -> Result<ItemEvent, TransferError> {
        self.check(node, &start).map_err(TransferError::Bad)?;
        // Another version is no forgery, but no use either.
        if self.partial.as_ref().is_some_and(|partial| !partial.continues_under(&start)) {
            return Err(TransferError::Refused(Refusal::NotHeld));
        }
        let Start { head, remaining, body_len, unchanged, sealed } = start;
        let expiry = remaining.from_now(node.now()).within(head.lifetime(), node.now());
        if unchanged {
            self.phase = Phase::Renewing(head, expiry);
            return Ok(ItemEvent::Waiting);
        }
        let partial = self.partial.get_or_insert_with(|| {
            let hasher = blake3::Hasher::new();
            PartialItem { head: head.clone(), body_len, hasher, unsigned: false }
        });
        partial.unsigned |= !node.trust().0.is_empty() && sealed.is_none();
        (partial.head, partial.body_len) = (head.clone(), partial.body_len.or(body_len));
        self.phase = Phase::Receiving;
        Ok(ItemEvent::Started { head, body_len: partial.body_len, expiry })
    }

    /// All that can be checked before the body.
    fn check(&self, node: &EventContext, start: &Start) -> Result<(), ItemError> {
        if start.head.key().id() != self.pull.id {
            return Err(ItemError::WrongId);
        }
        if start.body_len.is_some_and(|len| len > MAX_BODY) {
            return Err(ItemError::TooLong);
        }
        if start.unchanged && self.pull.have.is_none() {
            return Err(ItemError::Malformed);
        }
        let Some((seal, body_hash)) = &start.sealed else { return Ok(()) };
        let body_len = start.body_len.ok_or(ItemError::Malformed)?;
        seal.verify(&self.pull.id, &start.head, body_hash, body_len, node.trust())
    }
}

impl PartialItem {
    fn continues_under(&self, start: &Start) -> bool {
        // Other routers have an unsigned head already, so that one is what the seal must cover.
        let same =
            self.head == start.head || !self.unsigned && self.head.same_response(&start.head);
        same && self.body_len.zip(start.body_len).is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// The sender's end of one pull of an item, which [`EventContext::handle_pull`] has not refused.
///
/// The host sends [`start`](Self::start), then the body from [`offset`](Self::offset) as data,
/// and last [`end`](Self::end).
#[derive(Debug)]
pub struct ItemUpload {
    have: Option<BodyHash>,
    offset: Option<u64>,
    cut_through: bool,
}

impl ItemUpload {
    /// For `pull`.
    pub fn new(node: &EventContext, pull: &Pull) -> Self {
        let cut_through = node.delivery() == Delivery::CutThrough;
        Self { have: pull.have, offset: Some(pull.offset), cut_through }
    }

    /// Whether an item that is still arriving must be whole before it starts, if there is room.
    pub fn waits_for_whole(&self) -> bool {
        !self.cut_through
    }

    /// The first record. An item that is whole already is `sealed`.
    pub fn start(
        &mut self,
        head: Head,
        remaining: Remaining,
        body_len: Option<u64>,
        sealed: Option<(Seal, BodyHash)>,
    ) -> TransferRecord {
        let unchanged = sealed.as_ref().is_some_and(|(_, hash)| self.have == Some(*hash));
        self.offset = self.offset.filter(|_| !unchanged);
        Record::Start(Start { head, remaining, body_len, unchanged, sealed }).into()
    }

    /// The first byte of the body to send, or `None` if the puller has all of it.
    pub fn offset(&self) -> Option<u64> {
        self.offset
    }

    /// The last record.
    pub fn end(self, seal: Seal) -> TransferRecord {
        Record::End(seal).into()
    }
}
