//! The client's flags.

use std::net::{IpAddr, SocketAddr};

use cache_common::wire::DEFAULT_PORT;
use cache_core::quantity::{Size, Span};
use clap::value_parser;

use super::datagrams::MAX_BURST;
use super::pattern::Pattern;

pub(super) const ORIGIN: &str = "127.0.0.1:7224";

#[derive(clap::Args, Debug)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("way").args(["mesh", "proxy", "memcached"]))]
#[command(group = clap::ArgGroup::new("udp").args(["mesh", "memcached"]))]
pub(crate) struct LoadOptions {
    /// Where `bench server` listens, as the gateway sees it. With no other way given, it is asked
    /// directly
    #[arg(long, value_name = "HOST:PORT", default_value = ORIGIN)]
    pub origin: String,
    /// Speak the mesh protocol to this gateway; any router on the way may answer
    #[arg(long, value_name = "ADDR")]
    pub mesh: Option<IpAddr>,
    /// The mesh's port
    #[arg(long, default_value_t = DEFAULT_PORT, requires = "mesh")]
    pub port: u16,
    /// Ask for offers, and do not pull the items
    #[arg(long, requires = "mesh", conflicts_with_all = ["proxy", "memcached"])]
    pub offers: bool,
    /// Speak HTTP through this node, or any other proxy
    #[arg(long, value_name = "ADDR:PORT")]
    pub proxy: Option<SocketAddr>,
    /// Ask a memcached over UDP instead, to compare; --warm stores the items
    #[arg(long, value_name = "ADDR:PORT")]
    pub memcached: Option<SocketAddr>,

    /// How long to run, for each size
    #[arg(short, long, default_value = "10s")]
    pub time: Span,
    /// Stop sooner, after this many requests
    #[arg(short = 'n', long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub requests: Option<u32>,
    /// The size of a body; several, such as 1K,100K,1M, make a sweep
    #[arg(short, long, default_value = "1K", value_delimiter = ',')]
    pub size: Vec<Size>,
    /// Clients at once
    #[arg(short = 'P', long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=1024))]
    pub parallel: u32,
    /// Datagrams that each client sends at once
    #[arg(long, value_name = "N", default_value_t = 1, requires = "udp")]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_BURST as i64))]
    pub burst: u32,
    /// Requests a second from all clients together, timed from when each was due [default: flat out]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
    /// Which items are asked for
    #[arg(long, value_enum, default_value_t = Pattern::Zipf)]
    pub pattern: Pattern,
    /// How many items there are to choose from
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000_000))]
    pub items: u32,
    /// Zipf's exponent; 0 makes all items equally likely
    #[arg(long, default_value_t = 0.8, value_parser = skew)]
    pub skew: f64,
    /// Fetch every item once before the clock starts
    #[arg(long)]
    pub warm: bool,
    /// Have each client ask for a new item first, which is not counted
    #[arg(long)]
    pub miss_first: bool,
    /// The silence after which a request counts as lost
    #[arg(long, default_value = "2s")]
    pub timeout: Span,
    /// Print only a JSON object for each size, one a line
    #[arg(long)]
    pub json: bool,
}

fn skew(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|skew| (0.0..=10.0).contains(skew)).ok_or("use 0 to 10")
}
