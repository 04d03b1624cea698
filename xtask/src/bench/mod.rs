//! `cargo xtask bench`: the figures of `docs/performance.md`, measured in the lab beside the peers.

mod chart;
mod cost;
mod cpu;
mod figures;
mod firmware;
mod firmware_store;
mod first_fetch;
mod forwarding;
mod hits;
mod load;
mod memory;
mod scale;
mod servers;
mod stocking;
mod store;
mod testbed;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::install;
use crate::process::enter_lab;

const PACKAGES: &[&str] = &["iperf3", "memcached", "nginx-light", "squid", "util-linux"];

#[derive(ValueEnum, Clone, Copy, Debug, PartialEq)]
enum Measure {
    /// A 1 KB hit across one veth, beside memcached, nginx and Squid
    RoundTrip,
    /// Hits for each second of the server's CPU
    Cpu,
    /// What the programs cost a passing packet
    Programs,
    /// iperf3 through a router
    Forwarding,
    /// A first fetch over five shaped hops, by size
    FetchSizes,
    /// A first fetch of 1 MB, by hops
    FetchHops,
    /// Zhao and Cao's five routers on one channel
    Testbed,
    /// HTTP hits on the router itself, beside nginx
    LocalHttp,
    /// Resident memory, idle and under load
    Memory,
    /// Ten times the items, neighbours and clients
    Scale,
    /// A 1 GB item, and a restart with 100,000 items on disk
    Store,
    /// Bytes on the wire for an image that fits in no router's cache
    Firmware,
    /// A download beside a pin that is being fetched
    Stocking,
    /// A large store of large files with little memory; slow, and run only if named
    FirmwareStore,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to measure [default: everything but firmware-store]
    measures: Vec<Measure>,
    /// Turns that each contender gets; slow measures take at most three
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of a turn
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=10))]
    seconds: u8,
    /// How much firmware-store writes to the temporary folder
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..))]
    store_gigabytes: u16,
    /// Where to draw the charts; docs/charts has the published ones
    #[arg(long, value_name = "DIR", default_value = "target/charts")]
    charts: PathBuf,
    #[command(flatten)]
    firmware: firmware::Options,
}

impl Options {
    fn slow_rounds(&self) -> u8 {
        self.rounds.min(3)
    }
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(std::thread::available_parallelism()?.get() >= 2, "the benchmarks take two cores");
    install::packages(&[install::LAB, PACKAGES].concat())?;
    std::fs::create_dir_all(&options.charts)?;
    enter_lab()?;
    let mut usual = Measure::value_variants().to_vec();
    usual.retain(|&measure| measure != Measure::FirmwareStore);
    for measure in if options.measures.is_empty() { &usual } else { &options.measures } {
        let about = measure.to_possible_value().and_then(|value| value.get_help().cloned());
        println!("\n## {}", about.unwrap_or_default());
        warn_if_busy()?;
        match measure {
            Measure::RoundTrip => hits::round_trip(options),
            Measure::Cpu => cpu::per_cpu_second(options),
            Measure::Programs => forwarding::programs(options),
            Measure::Forwarding => forwarding::iperf(options),
            Measure::FetchSizes => first_fetch::by_size(options),
            Measure::FetchHops => first_fetch::by_hops(options),
            Measure::Testbed => testbed::run(options),
            Measure::LocalHttp => hits::local_http(options),
            Measure::Memory => memory::run(options),
            Measure::Store => store::run(options),
            Measure::Firmware => firmware::run(&options.firmware),
            Measure::FirmwareStore => firmware_store::run(options),
            Measure::Stocking => stocking::run(options),
            Measure::Scale => scale::run(options),
        }?;
    }
    Ok(())
}

fn warn_if_busy() -> Result<()> {
    const SPELL: Duration = Duration::from_millis(500);
    for core in [load::CLIENT_CORE, load::SERVER_CORE] {
        let ((), busy) = cost::of_core(core, || {
            std::thread::sleep(SPELL);
            Ok(())
        })?;
        let percent = 100.0 * busy / SPELL.as_secs_f64();
        if percent > 10.0 {
            println!("\nCore {core} is {percent:.0}% busy with other work, which spoils timings.");
        }
    }
    Ok(())
}
