//! The daemon.

pub mod http;
