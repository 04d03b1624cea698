//! The daemon and its commands.

pub mod engine;
pub mod http;
pub mod kernel;
pub mod net;
pub mod store;
