//! TCP between daemons: the sockets under `cache_core::transfer`.

mod connection;
mod download;
mod pass;
mod pool;
mod upload;

pub(super) use download::{Peer, download_item, download_pieces};
pub(crate) use pass::PassReader;
pub(super) use pool::ConnectionPool;
pub(super) use upload::accept;
