//! The commands other than the daemon itself.

pub(crate) mod admin;
mod connection;
pub(crate) mod free;
pub(crate) mod get;
pub(crate) mod keygen;
#[cfg(feature = "registries")]
mod lockfile;
pub(crate) mod pin;
pub(crate) mod pins;
pub(crate) mod purge;
pub(crate) mod status;
