//! TCP between daemons: the sockets under `cache_core::transfer`.

mod bursts;
pub(crate) mod connection;
pub(crate) mod download;
pub(crate) mod pass;
pub(crate) mod send_queue;
pub(crate) mod turns;
pub(crate) mod upload;
