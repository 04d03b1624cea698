//! Filling the cache from an origin: whole items, and the manifests and pieces of large files.

mod item;
mod pieces;
mod split;
mod stream;

pub use item::{FillOutcome, ItemFill, update_from_head};
pub use pieces::{LargeFiles, forget_version};
pub use stream::VERSION_GONE;
