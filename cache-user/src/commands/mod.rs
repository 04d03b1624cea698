//! The commands other than the daemon itself.

pub mod admin;
pub mod keygen;
pub mod status;
