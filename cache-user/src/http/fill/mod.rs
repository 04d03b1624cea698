//! Filling the cache from an origin: whole items, and the manifests and pieces of large files.

mod batch;
mod compare;
mod item;
mod part;
mod pieces;
mod request;
mod share;
mod split;
mod stream;
mod tee;

pub(super) use item::{FillOutcome, ItemFill, update_from_head};
pub(super) use pieces::{LargeFiles, forget_version};
pub(super) use split::is_long;
pub(super) use stream::VERSION_GONE;
