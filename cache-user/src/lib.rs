//! The daemon and its commands.

#![warn(missing_docs, unreachable_pub)]

mod admin;
#[cfg(feature = "bench")]
mod bench;
mod budget;
pub mod cli;
mod commands;
mod compat;
mod config;
mod daemon;
mod engine;
mod files;
mod http;
mod input;
mod json_stream;
pub mod kernel;
mod monitor;
mod names;
mod net;
pub mod os;
mod portal;
mod small_build;
mod stock;
pub mod store;
mod throttle;

#[cfg(not(feature = "bench"))]
use small_build::bench;
