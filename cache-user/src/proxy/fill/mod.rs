//! Filling the cache from an origin: whole items, and the manifests and pieces of large files.

mod batch;
mod compare;
pub(crate) mod item;
mod part;
pub(crate) mod pieces;
mod request;
mod send;
mod share;
pub(crate) mod split;
pub(crate) mod stream;
