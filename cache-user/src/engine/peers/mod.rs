//! TCP between daemons: the sockets under `cache_core::transfer`.

mod bursts;
mod connection;
mod download;
mod pass;
mod pool;
mod send_queue;
mod turns;
mod upload;

pub(super) use download::{Peer, download_item, download_pieces};
pub(crate) use pass::PassReader;
pub(super) use pool::ConnectionPool;
pub(super) use send_queue::SendQueues;
pub(super) use turns::Turns;
pub(super) use upload::accept;
