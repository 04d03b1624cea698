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
mod inflate;
mod input;
mod json;
pub mod kernel;
mod monitor;
mod names;
mod net;
pub mod os;
mod portal;
mod small_build;
mod sorted;
mod stock;
pub mod store;
mod task;
mod throttle;

#[cfg(not(feature = "bench"))]
use small_build::bench;
