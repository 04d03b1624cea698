//! The body of a whole item while it arrives: one writer, one buffer, and any number of readers.

mod buffer;
mod chunk_buffer;
mod reader;
mod verified;
mod window;
mod writer;

pub(super) use buffer::{BodyBuffer, Cursor, Ending, Found, PARKED};
pub(crate) use reader::{BodyReader, ReadError};
pub(super) use verified::ChunkHashes;
pub(super) use window::WIDEST_WINDOW;
pub(super) use writer::BodyWriter;
pub(super) use writer::Unwanted;
