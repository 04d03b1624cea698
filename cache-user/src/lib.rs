//! The daemon and its commands.
//!
//! A request enters by `proxy`, which judges it by `rules`. A miss goes through `engine` to the mesh,
//! and on the gateway back through `proxy` and out by `upstream`.

#![warn(missing_docs, unreachable_pub)]

// Each module imports only from those before it, which `cargo xtask layout cache-user` checks.
// The blank lines keep rustfmt from sorting them.

// Every timer, with its reason.
mod timers;

// Small maps and sets.
mod sorted;

// Undoing gzip.
mod inflate;

// Reading and writing JSON.
mod json;

// What stands in for the parts that a small build leaves out.
mod small_build;

// Tasks, the count of memory in use, and the rate of warnings.
mod runtime;

// The clock, pages of memory, and files that an operator names.
pub mod os;

// Interfaces, routes, sockets, and the rules that intercept port 80.
mod net;

// The eBPF programs and their maps.
pub mod kernel;

// The bytes of items and pieces, in memory and on disk.
pub mod store;

// The core's node, run on all of those.
mod engine;

// HTTP's rules, with no I/O.
mod rules;

// Bodies, interim responses and trailers.
mod message;

// Published folders, and pages that link to each other.
mod files;

// Talking to origins.
mod upstream;

// Answering clients, and fetching for other routers.
mod proxy;

// Keeping files before the uplink goes, and spreading them over routers.
mod pins;

// Keeping host names resolving while DNS is gone.
mod names;

// The pages for residents.
mod portal;

// What the operator is told of this router and of the mesh.
mod monitor;

// Flags and the config file.
mod config;

// The admin port.
mod admin;

// The commands that talk to a daemon.
mod commands;

// The daemon's start, reload and stop.
mod daemon;

// The `bench` command.
#[cfg(feature = "bench")]
mod bench;

// The command line.
pub mod cli;

// The names that releases had.
mod compat;

#[cfg(not(feature = "bench"))]
use small_build::bench;
