//! A whole item while it arrives and after: one writer, and any number of readers.

mod item;
pub(crate) mod permit;
pub(crate) mod reader;
mod verified;
mod writer;
