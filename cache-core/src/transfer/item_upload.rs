//! Answering the pull of an item. Its body is the host's to read.

use super::TransferRecord;
use crate::wire::stream::{Pull, Record, Start};
use crate::{BodyHash, Delivery, EventContext, Head, Remaining, Seal};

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
