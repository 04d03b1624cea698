//! The daemon and its commands.

#![warn(missing_docs, unreachable_pub)]

mod admin;
mod bench;
pub mod cli;
mod commands;
mod compat;
mod config;
mod daemon;
mod engine;
mod http;
pub mod kernel;
mod net;
pub mod os;
pub mod store;
mod throttle;
