//! `cargo xtask bench`: the figures of `docs/internals/performance.md`, measured in the lab beside
//! the peers.

mod bulk;
mod chart;
mod cost;
mod cpu;
mod crowds;
mod figures;
mod firmware;
mod firmware_store;
mod first_fetch;
mod forwarding;
mod hits;
mod instructions;
mod load;
mod memory;
mod mixed;
mod outage;
mod peers;
mod portal;
mod radio;
mod registries;
mod scale;
mod servers;
mod stocking;
mod store;
mod uplink;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use cache_lab::Program;
use clap::ValueEnum;

use crate::process::enter_lab_with;
use crate::vm::router::MIPS;
use crate::{dist, install};

const PACKAGES: &[&str] = &[
    "aria2",
    "curl",
    "iperf3",
    "memcached",
    "nginx-light",
    "squashfs-tools",
    "squid",
    "util-linux",
    "xz-utils",
];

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
    /// Zhao and Cao's five routers, which is one part of `radio`
    #[value(hide = true)]
    Testbed,
    /// 100 MB through three routers, and local hits, with the packaged daemon
    Bulk,
    /// Instructions for each byte on an emulated MIPS router; `bulk` ends with this
    Instructions,
    /// HTTP hits on the router itself, which is one part of `bulk`
    #[value(hide = true)]
    LocalHttp,
    /// Resident memory, idle and under load
    Memory,
    /// Slab taken while the programs load, and idle memory, on an emulated MIPS router
    Loading,
    /// Ten times the items, neighbours and clients
    Scale,
    /// A 1 GB item, and restarts with 100,000 items on disk, also with less memory
    Store,
    /// Bytes on the wire for an image that fits in no router's cache
    Firmware,
    /// Bytes on the VPN link when each model has its own image, beside nginx and no cache
    Mixed,
    /// Bytes on the uplink of a cold mesh, beside no cache
    Uplink,
    /// Waits when the uplink or a gateway fails, and false alarms when it is only slow
    Outage,
    /// Bursts of clients, slow readers and slow links, beside no cache
    Crowds,
    /// A download beside a pin that is being fetched
    Stocking,
    /// The portal over slow hops and with 10,000 files, and `status --mesh` for 48 routers
    Portal,
    /// pip, uv, npm, Cargo, skopeo and huggingface_hub through a mirror, beside no cache
    Registries,
    /// Time and airtime on one 802.11 channel, beside plain HTTP, nginx and Squid
    Radio,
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
    /// Leave the emulated router out of bulk; its kernel takes minutes to build
    #[arg(long)]
    no_guest: bool,
    /// Give the emulated router the daemon of `dist --small`
    #[arg(long)]
    small: bool,
    /// Where to draw the charts; docs/charts has the published ones
    #[arg(long, value_name = "DIR", default_value = "target/charts")]
    charts: PathBuf,
    #[command(flatten)]
    crowds: crowds::Options,
    #[command(flatten)]
    firmware: firmware::Options,
    #[command(flatten)]
    radio: radio::Options,
    #[command(flatten)]
    mixed: mixed::Options,
    #[command(flatten)]
    registries: registries::Options,
    /// Have the routers of firmware and of mixed releases ask only in this way [default: both]
    #[arg(long, help_heading = "Options")]
    order: Option<firmware::Order>,
    /// Leave out plain HTTP, nginx and Squid in mixed and in radio's roll-outs, as when tuning
    #[arg(long, help_heading = "Options")]
    alone: bool,
    /// More flags for every daemon of firmware, mixed and radio, such as "--scheme coop"
    #[arg(long, value_name = "FLAGS", default_value = "", allow_hyphen_values = true)]
    daemon_args: String,
}

impl Options {
    fn runs(&self, order: firmware::Order) -> bool {
        self.order.is_none_or(|only| only == order)
    }

    fn slow_rounds(&self) -> u8 {
        self.rounds.min(3)
    }
}

pub fn run(options: &Options) -> Result<()> {
    ensure!(std::thread::available_parallelism()?.get() >= 2, "the benchmarks take two cores");
    install::packages(&[install::LAB, PACKAGES].concat())?;
    std::fs::create_dir_all(&options.charts)?;
    let mut usual = Measure::value_variants().to_vec();
    usual.retain(|measure| {
        !matches!(measure, Measure::FirmwareStore | Measure::LocalHttp | Measure::Testbed)
    });
    let mut measures = if options.measures.is_empty() { usual } else { options.measures.clone() };
    if measures.contains(&Measure::Bulk)
        && !measures.contains(&Measure::Instructions)
        && !options.no_guest
    {
        measures.push(Measure::Instructions);
    }
    if measures.iter().any(|measure| matches!(measure, Measure::Instructions | Measure::Loading)) {
        MIPS.with_small_build(options.small).assemble()?;
    }
    if measures.iter().any(|measure| matches!(measure, Measure::Radio | Measure::Testbed)) {
        radio::prepare()?;
    }
    if measures.contains(&Measure::Registries) {
        install::registries()?;
    }
    enter_lab_with(|| match measures.contains(&Measure::Bulk) {
        true => dist::Target::host()?.build(dist::profile(false)),
        false => Ok(Program::release().path()),
    })?;
    for measure in measures {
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
            Measure::Testbed => radio::run(options, &[radio::Part::Testbed]),
            Measure::Radio => radio::run(options, &options.radio.parts),
            Measure::Bulk => bulk::run(options),
            Measure::Instructions => instructions::run(),
            Measure::LocalHttp => hits::local_http(options),
            Measure::Memory => memory::run(options),
            Measure::Loading => memory::loading(options),
            Measure::Store => store::run(options),
            Measure::Firmware => firmware::run(options),
            Measure::Mixed => mixed::run(options),
            Measure::FirmwareStore => firmware_store::run(options),
            Measure::Stocking => stocking::run(options),
            Measure::Portal => portal::run(options),
            Measure::Uplink => uplink::run(options),
            Measure::Outage => outage::run(options),
            Measure::Crowds => crowds::run(options),
            Measure::Registries => registries::run(options),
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
