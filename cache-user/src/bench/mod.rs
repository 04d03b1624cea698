//! `cache-user bench`: a load generator in the manner of iperf3, and an origin for it to ask.

mod client;
mod datagrams;
mod http;
mod item;
mod measurements;
mod memcached;
mod mesh;
mod options;
mod pattern;
mod programs;
mod server;
mod transport;

use std::net::SocketAddr;

use anyhow::Result;

use options::{LoadOptions, ORIGIN};

#[derive(clap::Subcommand, Debug)]
pub(crate) enum Command {
    /// Be a web origin that makes up items of any size
    Server {
        #[arg(long, value_name = "ADDR:PORT", default_value = ORIGIN)]
        listen: SocketAddr,
    },
    /// Ask for such items, check them, and time them
    Client(Box<LoadOptions>),
    /// Time the eBPF programs on this CPU, without attaching them
    Programs {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    /// It blocks, and needs no runtime.
    pub(crate) fn run(&self) -> Result<()> {
        match self {
            Self::Server { listen } => server::run(*listen),
            Self::Client(options) => client::run(options),
            Self::Programs { json } => programs::run(*json),
        }
    }
}
