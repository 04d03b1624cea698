//! One 802.11 channel that ns-3 simulates in real time, with contention, hidden nodes, rate control
//! and movement. `tests/air/air.cc` joins it to the routers through taps.

use std::fmt::Write;
use std::ops::Sub;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::{Node, Process, RADIO, wait_for};

/// The metres within which a frame is received, and keeps the channel busy. That is where ns-3's
/// default path loss leaves -82 dBm. Farther away, a frame only interferes.
pub const RANGE: f64 = 51.0;

const SOURCE: &str = include_str!("../air/air.cc");

/// How fast unicast frames are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    /// 802.11b at 2 Mbit/s.
    B2,
    /// 802.11g at 6 Mbit/s.
    G6,
    /// 802.11g, at the rate that Minstrel picks for each link.
    Minstrel,
}

/// Where a router is, in metres, so many seconds after [`Air::start_moving`].
#[derive(Clone, Copy, Debug)]
pub struct Waypoint {
    pub seconds: f64,
    pub x: f64,
    pub y: f64,
}

/// The routers' radios and places.
#[derive(Clone, Debug)]
pub struct Field {
    pub rate: Rate,
    /// For each router. It goes straight from each waypoint to the next.
    pub paths: Vec<Vec<Waypoint>>,
}

impl Waypoint {
    pub fn distance(&self, other: &Self) -> f64 {
        (self.x - other.x).hypot(self.y - other.y)
    }
}

impl Field {
    pub fn still(rate: Rate, places: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let path = |(x, y)| vec![Waypoint { seconds: 0.0, x, y }];
        Self { rate, paths: places.into_iter().map(path).collect() }
    }

    /// Numbered row by row, and 40 m apart. So a router hears only those in line beside it.
    pub fn grid(rate: Rate, width: usize, height: usize) -> Self {
        let place = |index| (40.0 * (index % width) as f64, 40.0 * (index / width) as f64);
        Self::still(rate, (0..width * height).map(place))
    }

    /// The routers that hear each other before anybody moves.
    pub(crate) fn edges(&self) -> Vec<(usize, usize)> {
        let pairs = (1..=self.paths.len()).flat_map(|b| (1..b).map(move |a| (a, b)));
        pairs
            .filter(|(a, b)| self.paths[a - 1][0].distance(&self.paths[b - 1][0]) < RANGE)
            .collect()
    }

    fn plan(&self, nodes: &[Node]) -> String {
        let mut plan = String::from(match self.rate {
            Rate::B2 => "standard b\nrate DsssRate2Mbps\n",
            Rate::G6 => "standard g\nrate ErpOfdmRate6Mbps\n",
            Rate::Minstrel => "standard g\nrate minstrel\n",
        });
        for (node, path) in nodes.iter().zip(&self.paths) {
            _ = writeln!(plan, "router {} {RADIO}", node.netns());
            for Waypoint { seconds, x, y } in path {
                _ = writeln!(plan, "at {seconds} {x} {y}");
            }
        }
        plan
    }
}

/// What the radios have done in some time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The time of all frames together, retries and acknowledgements included.
    pub airtime: Duration,
    pub frames: u64,
    /// Unicast frames that got no acknowledgement.
    pub retries: u64,
    checks: u64,
    late_checks: u64,
}

impl Usage {
    /// Why nothing that was timed meanwhile counts, if that is so.
    pub fn void(&self) -> Option<String> {
        let percent = 100.0 * self.late_checks as f64 / self.checks.max(1) as f64;
        (percent > 1.0).then(|| {
            format!(
                "ns-3 was over 10 ms behind real time for {percent:.1}% of the run, so it is void"
            )
        })
    }

    fn parse(line: &str) -> Option<Self> {
        let numbers: Vec<u64> = line.split(' ').flat_map(str::parse).collect();
        let [airtime, frames, retries, checks, late_checks] = numbers.try_into().ok()?;
        Some(Self { airtime: Duration::from_nanos(airtime), frames, retries, checks, late_checks })
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, before: Self) -> Self {
        Self {
            airtime: self.airtime - before.airtime,
            frames: self.frames - before.frames,
            retries: self.retries - before.retries,
            checks: self.checks - before.checks,
            late_checks: self.late_checks - before.late_checks,
        }
    }
}

/// The running channel.
pub struct Air(Process);

impl Air {
    /// Gives each router a radio as its mesh interface.
    pub(crate) fn start(field: &Field, nodes: &[Node]) -> Self {
        let plan = nodes[0].write("air.plan", field.plan(nodes));
        // A real channel does not wait for the routers' CPUs.
        let air = Self(
            nodes[0].spawn(Command::new("chrt").args(["--fifo", "1"]).arg(program()).arg(plan)),
        );
        air.totals();
        for node in nodes {
            // The machine's own default may be BBR, which routers lack. Reno is always there.
            node.sh("echo reno >/proc/sys/net/ipv4/tcp_congestion_control");
            node.adopt(RADIO);
            // It is one link, so Linux would tell a neighbour to send past this router.
            node.sysctl(&format!("ipv6/conf/{RADIO}/accept_redirects"), 0);
        }
        air
    }

    pub fn start_moving(&self) {
        self.0.signal(Signal::SIGUSR1);
    }

    pub fn during<T>(&self, work: impl FnOnce() -> T) -> (T, Usage) {
        let before = self.totals();
        (work(), self.totals() - before)
    }

    /// Waits for the next report, which then covers all that has happened so far.
    pub fn totals(&self) -> Usage {
        let length = || self.0.stdout.metadata().map_or(0, |file| file.len());
        let before = length();
        wait_for("ns-3's report", || {
            assert!(self.0.exit_status().is_none(), "ns-3 has ended: {}", self.0.log());
            let log = (length() > before).then(|| self.0.log())?;
            log.lines().rev().find_map(Usage::parse)
        })
    }
}

/// Compiles it, once for each version of its source.
fn program() -> &'static Path {
    static PROGRAM: OnceLock<PathBuf> = OnceLock::new();
    PROGRAM.get_or_init(|| {
        let here = Path::new(env!("CARGO_MANIFEST_DIR"));
        let name = format!("../target/air-{:.16}", blake3::hash(SOURCE.as_bytes()).to_hex());
        let program = here.join(name);
        if !program.exists() {
            let mut compiler = Command::new("g++");
            compiler.args(["-std=c++17", "-O2", "-Wall", "-Wextra", "-Werror", "-o"]).arg(&program);
            compiler.arg(here.join("air/air.cc"));
            compiler.args(
                ["core", "network", "mobility", "propagation", "wifi"]
                    .map(|it| format!("-lns3-{it}")),
            );
            let built = compiler.status().is_ok_and(|status| status.success());
            assert!(built, "cannot compile air.cc, which needs g++ and libns3-dev");
        }
        program
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_falls_behind_real_time_is_void() {
        let start = Usage::parse("0 0 0 100 50").unwrap();
        let verdict = |line| (Usage::parse(line).unwrap() - start).void();
        assert_eq!(verdict("9 9 9 1100 60"), None);
        assert!(verdict("9 9 9 1100 61").unwrap().contains("1.1% of the run"));
    }
}
