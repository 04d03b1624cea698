//! What real programs put on the uplink of a cold mesh, beside what they put there with no cache.

use anyhow::Result;
use cache_lab::{Mesh, PROXY, StaticFile, Topology, Validators};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};

const MB: u64 = 1_000_000;
/// What the proxy may stake on widened ranges for one origin.
const WIDENING_KB: f64 = 262.0;
const SHAPER: &str = "tc qdisc replace dev uplink root tbf rate 40mbit burst 30000 latency 50ms";

/// A title, a file, and a command that fetches `$URL`.
fn cases() -> [(&'static str, StaticFile, &'static str); 7] {
    let file = StaticFile::new;
    [
        ("curl, 5 MB", file(5 * MB), "curl -sSf -o file $URL"),
        ("`aria2c -x4`, 5 MB", file(5 * MB), "aria2c -q -x4 -s4 -k1M $URL"),
        (
            "`aria2c -x8`, 24 MB, `Range` ignored",
            file(24 * MB).ignoring_range(),
            "aria2c -q -x8 -s8 -k1M $URL",
        ),
        (
            "The last 1 MB of 30, no validator",
            file(30 * MB).validators(Validators::None),
            "curl -sSf -o file -r 29000000- $URL",
        ),
        (
            "`If-Modified-Since`, 20 times 200 KB",
            file(200_000),
            "for i in $(seq 20); do curl -sSf -o file -H 'If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT' $URL; done",
        ),
        (
            "20 scattered ranges of 3 KB",
            file(10 * MB),
            "for i in $(seq 20); do curl -sSf -o file -r ${i}00000-${i}03000 $URL; done",
        ),
        (
            "200 such ranges",
            file(30 * MB),
            "for i in $(seq 200); do curl -sSf -o file -r ${i}00000-${i}03000 $URL; done",
        ),
    ]
}

pub fn run(options: &Options) -> Result<()> {
    heading(&["Case", "No cache, KB", "This cache, KB", "Over 1.1 times that, KB", "Target"]);
    for (title, file, command) in cases() {
        let [[bare], [cached]] = interleave(options.slow_rounds(), &[false, true], |&is_cached| {
            Ok([kilobytes(file.clone(), command, is_cached)])
        })?;
        let over = cached.combine(&bare, |cached, bare| (cached - 1.1 * bare).max(0.0));
        let most = if title.contains("ranges") { 64.0 + WIDENING_KB } else { 64.0 };
        row(title, &[&bare, &cached, &over, &AtMost(most).judge(&over)]);
    }
    Ok(())
}

/// The cache's client is two hops behind the gateway. The other is on the gateway.
fn kilobytes(file: StaticFile, command: &str, is_cached: bool) -> f64 {
    let mesh = Mesh::start_with_uplink(Topology::chain(3).build(), "--memory 8M");
    mesh.uplink().web().sh(SHAPER);
    let file = mesh.origin.host("/file", file);
    let (number, proxy) = if is_cached { (3, format!("http://{PROXY}")) } else { (1, "".into()) };
    let traffic = mesh.traffic_during(|| {
        mesh.node(number).sh(&format!("export URL={} http_proxy={proxy}; {command}", file.url));
        file.wait_until_idle();
    });
    traffic.uplink as f64 / 1e3
}
