//! Real clients of registries, through the mesh and with no cache.

use std::time::Duration;

use anyhow::{Result, bail};
use cache_lab::registries::{Client, LEAVES, Published, Registry, RegistryLab};
use clap::ValueEnum;

use super::figures::Target::AtMost;
use super::figures::{Samples, heading, interleave, row};
use super::memory::{bound, peak_with_maps};

const MB: u64 = 1_000_000;
const SHAPER: &str = "tc qdisc replace dev uplink root tbf rate 40mbit burst 30000 latency 50ms";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The registries to measure [default: all]
    #[arg(long = "registry", value_enum, value_delimiter = ',')]
    registries: Vec<Name>,
    /// The size of what is installed
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=100))]
    install_megabytes: u64,
    /// The size of the layer and of the model that pass through small routers; 0 leaves them out
    #[arg(long, default_value_t = 1_000, value_parser = clap::value_parser!(u64).range(..=10_000))]
    layer_megabytes: u64,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
enum Name {
    Python,
    Npm,
    Cargo,
    Oci,
    Models,
}

const CLIENTS: [(&str, Name, Registry); 6] = [
    ("pip", Name::Python, Registry::Python),
    ("uv", Name::Python, Registry::Python),
    ("npm", Name::Npm, Registry::Npm),
    ("Cargo", Name::Cargo, Registry::Cargo),
    ("skopeo", Name::Oci, Registry::Oci),
    ("huggingface_hub", Name::Models, Registry::Models),
];

pub fn run(options: &super::Options) -> Result<()> {
    let Options { registries, install_megabytes, layer_megabytes } = &options.registries;
    let mut clients = CLIENTS.to_vec();
    clients.retain(|(_, name, _)| registries.is_empty() || registries.contains(name));
    if let Some(reason) = clients.iter().find_map(|(_, _, registry)| registry.lacking()) {
        bail!(reason);
    }

    let mut results = Vec::new();
    for &(client, _, registry) in &clients {
        let mut is_bare_first = false;
        let [figures] = interleave(options.slow_rounds(), &[()], |()| {
            is_bare_first = !is_bare_first;
            Ok(installs(registry, client, install_megabytes * MB, is_bare_first))
        })?;
        results.push((client, figures));
    }
    println!("\nEach client installs {install_megabytes} MB over an uplink of 40 Mbit/s.");
    heading(&["Client", "No cache, KB", "First router, KB", "Second, KB", "Share, %", "Target"]);
    for (client, [_, bare, _, first, _, second, _]) in &results {
        let share = second.combine(first, |second, first| 100.0 * second / first);
        row(client, &[bare, first, second, &share, &AtMost(2.0).judge(&share)]);
    }
    heading(&["Client", "No cache, s", "Cold mesh, s", "Ratio", "Target"]);
    for (client, [bare, _, cold, ..]) in &results {
        let ratio = cold.over(bare);
        row(client, &[bare, cold, &ratio, &AtMost(1.1).judge(&ratio)]);
    }
    heading(&["Client", "Online and warm, s", "Uplink silent, s", "Difference, s", "Target"]);
    for (client, [.., warm, _, silent]) in &results {
        let more = silent.combine(warm, |silent, warm| silent - warm);
        row(client, &[warm, silent, &more, &AtMost(3.0).judge(&more)]);
    }

    clients.retain(|(_, name, _)| *layer_megabytes > 0 && matches!(name, Name::Oci | Name::Models));
    if !clients.is_empty() {
        println!("\n{layer_megabytes} MB pass through three routers with `--memory 8M`, unshaped.");
        heading(&[
            "Client",
            "No cache, s",
            "This cache, s",
            "Peak, MB",
            "Of that code, MB",
            "Target",
        ]);
    }
    for (client, _, registry) in clients {
        let figures = pass_through(registry, layer_megabytes * MB)?;
        let [bare, cached, peak, code] = figures.map(|figure| Samples::from_iter([figure]));
        row(client, &[&bare, &cached, &peak, &code, &bound(8).judge(&peak)]);
    }
    Ok(())
}

/// Seconds and uplink kilobytes with no cache, on a first router and on a second. Then the seconds
/// on a third, with the uplink silent.
fn installs(registry: Registry, name: &str, size: u64, is_bare_first: bool) -> [f64; 7] {
    let lab = RegistryLab::start(registry, "--store store");
    let (version, uplink) = (lab.publish("weather", 1, size), lab.mesh.uplink());
    uplink.web().sh(SHAPER);
    let measure = |client: Client| {
        let mut line = lab.install_line();
        if name == "uv" {
            client.sh("uv venv");
            line = lab.recipe.line("uv pip install");
        }
        let before = uplink.bytes();
        [seconds(client, &line, &version), (uplink.bytes() - before) as f64 / 1e3]
    };
    let early = is_bare_first.then(|| measure(lab.direct_client()));
    let first = measure(lab.client(LEAVES[0]));
    let bare = early.unwrap_or_else(|| measure(lab.direct_client()));
    let second = measure(lab.client(LEAVES[1]));
    uplink.silence();
    let [silent, _] = measure(lab.client(LEAVES[2]));
    [bare[0], bare[1], first[0], first[1], second[0], second[1], silent]
}

/// The seconds with no cache and through the mesh, and the highest peak of a daemon in
/// megabytes, with the part of it that is the program's own pages.
fn pass_through(registry: Registry, size: u64) -> Result<[f64; 4]> {
    let lab = RegistryLab::start(registry, "--memory 8M");
    let version = lab.publish("weather", 1, size);
    let [bare, cached] = [lab.direct_client(), lab.client(LEAVES[0])]
        .map(|client| seconds(client, &lab.install_line(), &version));
    let (mut peak, mut code) = (0.0, 0);
    for daemon in lab.mesh.daemons() {
        let own = peak_with_maps(daemon)?;
        if own > peak {
            (peak, code) = (own, daemon.resident().saturating_sub(daemon.allocated()));
        }
    }
    Ok([bare, cached, peak, code as f64 / f64::from(1 << 20)])
}

/// A client that gets less than 2 MB a second is ended.
fn seconds(mut client: Client, line: &str, version: &Published) -> f64 {
    client.patience += Duration::from_secs(version.payloads[1].size / (2 * MB));
    let took = client.sh(line);
    client.assert_has(&version.payloads);
    let _ = std::fs::remove_dir_all(&client.dir);
    took.as_secs_f64()
}
