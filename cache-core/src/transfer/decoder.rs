//! Every record of a connection, and reading them from a stream of bytes.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use cache_common::wire::Flags;

use crate::wire::stream::{
    CONTENTION, DATA, MAX_RECORD, PIECE, PULL, Pull, RECIPE, RECORD_HEADER, Record,
};
use crate::wire::{PiecePull, Recipe, WireError, stream};

/// What is read at once, until data flows and while it does.
const SMALL_READ: usize = 2048;
const LARGE_READ: usize = 33 << 10;

/// One record of a connection between two daemons.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum TransferRecord {
    /// One that an item's transfer uses. Pieces use its data, end, refusal and keep-alive too.
    Basic(Record),
    /// Asks for a run of pieces.
    PiecePull(PiecePull),
    /// The data up to the next end is the piece with this index. If it comes again before that
    /// end, the piece starts afresh.
    Piece(u32),
    /// The sender is downloading too, so the puller should take turns with it.
    Contention,
    /// It stands for a whole piece.
    Recipe(Box<Recipe>),
}

impl From<Record> for TransferRecord {
    fn from(record: Record) -> Self {
        Self::Basic(record)
    }
}

impl TransferRecord {
    /// `None` for a type from a later version, which a reader skips.
    fn parse(kind: u8, mut payload: Bytes) -> Result<Option<Self>, WireError> {
        Ok(match kind {
            PULL => {
                let mut rest = &payload[..];
                Some(match Pull::parse(&mut rest)? {
                    pull if pull.flags.any(Flags::PIECES) => {
                        Self::PiecePull(PiecePull::parse(pull, rest)?)
                    }
                    pull => Record::Pull(pull).into(),
                })
            }
            PIECE => Some(Self::Piece(payload.try_get_u32()?)),
            RECIPE => Some(Self::Recipe(Recipe::parse(payload)?.into())),
            CONTENTION => Some(Self::Contention),
            _ => Record::parse(kind, payload)?.map(Self::Basic),
        })
    }

    /// The bytes of a body that it carries, or stands for.
    pub fn body_len(&self) -> usize {
        match self {
            Self::Basic(Record::Data(data)) => data.len(),
            Self::Recipe(recipe) => recipe.len(),
            _ => 0,
        }
    }

    /// Appends the record with its header.
    pub fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Self::Basic(record) => record.emit(out),
            Self::PiecePull(pull) => stream::emit_record(out, |out| {
                pull.emit(out);
                PULL
            }),
            Self::Piece(index) => stream::emit_record(out, |out| {
                out.put_u32(*index);
                PIECE
            }),
            Self::Recipe(recipe) => stream::emit_record(out, |out| {
                recipe.emit(out);
                RECIPE
            }),
            Self::Contention => stream::emit_record(out, |_| CONTENTION),
        }
    }
}

/// Turns the bytes of a connection into records. Data comes out as it arrives, not a whole record
/// at a time, or each relay would add a record's time on the air.
#[derive(Debug)]
pub struct Decoder {
    inbound: BytesMut,
    /// Bytes of the present data record that have not been returned yet.
    data_left: usize,
    /// Much data has come since it was last idle.
    flowing: bool,
    /// The longest record, other than data, that the peer has any reason to send.
    longest: usize,
}

impl Decoder {
    /// For the end that sends pulls.
    pub fn for_puller() -> Self {
        Self { inbound: BytesMut::new(), data_left: 0, flowing: false, longest: MAX_RECORD }
    }

    /// For the end that answers them.
    pub fn for_sender() -> Self {
        Self { longest: Pull::MAX_LEN, ..Self::for_puller() }
    }

    /// Where to append the next bytes. It has room for as many as are worth reading at once.
    pub fn buffer(&mut self) -> &mut BytesMut {
        self.buffer_of_at_most(LARGE_READ)
    }

    /// The same, but it grows by no more than `len`.
    pub fn buffer_of_at_most(&mut self, len: usize) -> &mut BytesMut {
        self.inbound.reserve(len.min(if self.flowing { LARGE_READ } else { SMALL_READ }));
        &mut self.inbound
    }

    /// The bytes of data that the peer has announced, and that have yet to come.
    pub fn data_due(&self) -> usize {
        self.data_left.saturating_sub(self.inbound.len())
    }

    /// The next record, or `None` until more bytes have come. An error ends the connection.
    pub fn next_record(&mut self) -> Result<Option<TransferRecord>, WireError> {
        while !self.inbound.is_empty() {
            if self.data_left > 0 {
                let data = self.inbound.split_to(self.data_left.min(self.inbound.len()));
                self.data_left -= data.len();
                return Ok(Some(Record::Data(data.freeze()).into()));
            }
            let Some(&header) = self.inbound.first_chunk() else { break };
            let (kind, len) = stream::parse_header(header)?;
            if kind == DATA {
                self.inbound.advance(RECORD_HEADER);
                self.data_left = len;
                self.flowing |= len > SMALL_READ;
            } else if len > self.longest {
                return Err(WireError::Length);
            } else if self.inbound.len() < RECORD_HEADER + len {
                break;
            } else {
                let payload = self.inbound.split_to(RECORD_HEADER + len).split_off(RECORD_HEADER);
                if let Some(record) = TransferRecord::parse(kind, payload.freeze())? {
                    return Ok(Some(record));
                }
            }
        }
        Ok(None)
    }

    /// Gives up the spare room of a connection that is going to be idle.
    pub fn shrink(&mut self) {
        (self.inbound, self.flowing) = (BytesMut::from(&self.inbound[..]), false);
    }
}
