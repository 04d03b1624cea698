//! Every router but the gateway fetches one image.

use std::fmt;
use std::time::Instant;

use anyhow::Result;
use cache_lab::{Daemon, Item, Mesh, StaticFile, Topology};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::{Finding, RATE};
use crate::bench::figures::Target::{AtLeast, AtMost};
use crate::bench::figures::{Samples, heading, row};
use crate::bench::memory;

#[derive(clap::ValueEnum, Clone, Copy, PartialEq)]
pub enum Order {
    /// One after another
    InTurn,
    /// All together
    AtOnce,
}

#[derive(Clone, Copy)]
pub struct Rollout {
    pub shape: fn() -> Topology,
    pub memory_mb: u8,
    pub image: u64,
    pub shuffled: bool,
}

/// Copies of the image, and the seconds that they took.
struct Cost {
    uplink: f64,
    links: f64,
    seconds: f64,
}

#[derive(Default)]
pub struct Outcome {
    /// The routers that fetch, which is also the floor for mesh links.
    fetchers: usize,
    memory_mb: u8,
    uncached: Option<Cost>,
    in_turn: Option<Cost>,
    /// The routers that then get it again, with the origin gone.
    offline: Option<usize>,
    at_once: Option<Cost>,
    peak_mb: f64,
}

impl Rollout {
    pub fn measure(self, only: Option<Order>, compare: bool, args: &str) -> Result<Outcome> {
        let mut outcome = Outcome { memory_mb: self.memory_mb, ..Outcome::default() };
        if compare {
            let (mesh, image) = self.start("--scheme none");
            outcome.uncached = Some(self.in_turn(&mesh, &image));
        }
        for order in [Order::InTurn, Order::AtOnce] {
            if only.is_some_and(|only| only != order) {
                continue;
            }
            let (mesh, image) = self.start(args);
            let fetchers = self.fetchers(&mesh);
            outcome.fetchers = fetchers.len();
            if order == Order::InTurn {
                outcome.in_turn = Some(self.in_turn(&mesh, &image));
                mesh.origin.stop();
                outcome.offline = Some(fetchers.iter().filter(|it| gets(it, &image)).count());
            } else {
                outcome.at_once = Some(self.at_once(&mesh, &image));
            }
            for daemon in mesh.daemons() {
                outcome.peak_mb = outcome.peak_mb.max(memory::peak_with_maps(daemon)?);
            }
        }
        Ok(outcome)
    }

    fn start(self, args: &str) -> (Mesh, Item) {
        let args = format!("--memory {}M {args}", self.memory_mb);
        let mesh = Mesh::start_with_uplink((self.shape)().build(), &args);
        mesh.wait_for_neighbours();
        let image = mesh.origin.host("/image", StaticFile::new(self.image)).item();
        (mesh, image)
    }

    fn fetchers(self, mesh: &Mesh) -> Vec<&Daemon> {
        let mut fetchers: Vec<_> = mesh.daemons().skip(1).collect();
        if self.shuffled {
            fetchers.shuffle(&mut StdRng::seed_from_u64(1));
        }
        fetchers
    }

    fn in_turn(self, mesh: &Mesh, image: &Item) -> Cost {
        self.cost(mesh, || self.fetchers(mesh).iter().for_each(|it| drop(it.fetch(image))))
    }

    fn at_once(self, mesh: &Mesh, image: &Item) -> Cost {
        mesh.lab.links().for_each(|link| link.shape(RATE));
        self.cost(mesh, || {
            std::thread::scope(|scope| {
                for daemon in self.fetchers(mesh) {
                    scope.spawn(move || daemon.fetch(image));
                }
            });
        })
    }

    fn cost(self, mesh: &Mesh, work: impl FnOnce()) -> Cost {
        let start = Instant::now();
        let traffic = mesh.traffic_during(work);
        let copies = |bytes| bytes as f64 / self.image as f64;
        let seconds = start.elapsed().as_secs_f64();
        Cost { uplink: copies(traffic.uplink), links: copies(traffic.mesh()), seconds }
    }
}

/// A failure is a figure here, but wrong bytes are a fault.
fn gets(daemon: &Daemon, image: &Item) -> bool {
    let response = daemon.request(&image.url).send().ok();
    response.filter(|it| it.status == 200).map(|it| image.check(&it)).is_some()
}

pub fn print_heading() {
    heading(&[
        "Copies on the uplink; on mesh links",
        "Floor",
        "`--scheme none`, in turn",
        "In turn",
        "Served offline",
        &format!("At once, {RATE}"),
        "Peak MB with maps",
    ]);
}

impl Outcome {
    pub fn print_row(&self, name: &str) {
        let cell = |cost: &Option<Cost>| cost.as_ref().map(Cost::to_string).unwrap_or_default();
        let floor = format!("1; {}", self.fetchers);
        let offline = self.offline.map(|it| format!("{it} of {}", self.fetchers));
        let peak = Samples::from_iter([self.peak_mb]);
        let peak = format!("{peak} ({})", memory::bound(self.memory_mb).judge(&peak));
        let [uncached, in_turn, at_once] = [&self.uncached, &self.in_turn, &self.at_once].map(cell);
        let offline = offline.unwrap_or_default();
        row(format!("`{name}`"), &[&floor, &uncached, &in_turn, &offline, &at_once, &peak]);
    }

    /// Against the targets of the 4 by 3 grid.
    pub(super) fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        if let Some(Cost { uplink, links, .. }) = self.in_turn {
            findings.push(Finding("The grid in turn: copies on the uplink", uplink, AtMost(1.2)));
            findings.push(Finding("The grid in turn: copies on mesh links", links, AtMost(17.0)));
        }
        if let Some(Cost { uplink, links, .. }) = self.at_once {
            findings.push(Finding("The grid at once: copies on the uplink", uplink, AtMost(1.2)));
            findings.push(Finding("The grid at once: copies on mesh links", links, AtMost(14.0)));
        }
        if let Some(served) = self.offline {
            let all = AtLeast(self.fetchers as f64);
            findings.push(Finding("Routers that get it with the origin gone", served as f64, all));
        }
        findings
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2}; {:.1} in {:.1} s", self.uplink, self.links, self.seconds)
    }
}
