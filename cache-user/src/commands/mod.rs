//! The commands other than the daemon itself.

mod admin;
mod connection;
pub mod get;
pub mod keygen;
pub mod purge;
pub mod status;
