//! The daemon and its commands.

mod admin;
mod bench;
pub mod cli;
mod commands;
mod config;
mod daemon;
mod engine;
mod http;
pub mod kernel;
mod net;
pub mod store;
mod throttle;
