//! The commands other than the daemon itself.

pub mod admin;
pub mod get;
pub mod keygen;
pub mod purge;
pub mod status;
