//! `cargo xtask soak`: load and random faults on a babeld mesh, with every body checked.
//!
//! One fault at a time never parts the grid, so every request must succeed, except at a router
//! whose own daemon is the victim, or while the uplink is silent.

mod catalogue;
mod fault;
mod load;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_lab::{Mesh, Routing, Topology};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::fault::Fault;
use self::load::Load;
use crate::install;
use crate::process::enter_lab;

/// Small, so that stores fill early and evict for the rest of the run.
const MEMORY: u64 = 2 << 20;
/// What pooled connections and transfers under way may add to a daemon's descriptors.
const DESCRIPTOR_SLACK: usize = 24;
const CLIENTS: u64 = 4;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(10..=86_400))]
    seconds: u64,
    /// Chooses the requests and the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// What the daemons that are never restarted hold.
struct Usage(Vec<(usize, u64, usize)>);

impl Usage {
    fn of(mesh: &Mesh) -> Self {
        let lasting = mesh.daemons().filter(|daemon| !Fault::may_kill(daemon.node().number()));
        Self(lasting.map(|it| (it.node().number(), it.allocated(), it.descriptors())).collect())
    }

    fn report(&self, when: &str) {
        let heap = self.0.iter().map(|&(_, bytes, _)| bytes).max().unwrap_or(0) as f64 / 1e6;
        let descriptors = self.0.iter().map(|&(_, _, count)| count).max().unwrap_or(0);
        println!("{when}: at most {heap:.1} MB allocated and {descriptors} descriptors");
    }

    fn check_flat_since(&self, earlier: &Self) -> Result<()> {
        for (&(router, bytes, count), &(_, had_bytes, had_count)) in self.0.iter().zip(&earlier.0) {
            ensure!(
                bytes <= had_bytes + MEMORY,
                "N{router} grew from {had_bytes} to {bytes} bytes"
            );
            ensure!(
                count <= had_count + DESCRIPTOR_SLACK,
                "N{router} went from {had_count} to {count} descriptors"
            );
        }
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    install::packages(&[install::LAB, &["babeld"]].concat())?;
    enter_lab()?;
    let lab = Topology::grid(5, 4).routing(Routing::Babel).build();
    // Or the kernel would take a whole file for a paused reader, and no fault would strike mid-way.
    lab.nodes().iter().for_each(|node| node.limit_socket_buffers());
    let mut mesh = Mesh::start_bare(lab, &[1], &format!("--memory {MEMORY}"));
    let mut random = StdRng::seed_from_u64(options.seed);
    let load = Load::new(&mesh, &mut random);

    let (start, length) = (Instant::now(), Duration::from_secs(options.seconds));
    let mut halfway = None;
    let mut faults = 0;
    std::thread::scope(|scope| {
        for client in 1..=CLIENTS {
            let (load, seed) = (&load, options.seed.wrapping_add(client << 32));
            scope.spawn(move || load.run_client(StdRng::seed_from_u64(seed), start + length));
        }
        while start.elapsed() < length {
            let fault = Fault::choose(&mesh, faults, &mut random);
            println!("{:>5} s  {fault:?}", start.elapsed().as_secs());
            fault.inflict(&mut mesh, &load, &mut random);
            faults += 1;
            if start.elapsed() > length / 2 {
                halfway.get_or_insert_with(|| Usage::of(&mesh));
            }
        }
    });

    let end = Usage::of(&mesh);
    println!("{faults} faults in {} s, seed {}", options.seconds, options.seed);
    halfway.iter().for_each(|usage| usage.report("halfway"));
    end.report("at the end");
    load.verdict()?;
    ensure!(mesh.daemons().any(|it| it.status().pieces() > 0), "no router holds a piece");
    halfway.iter().try_for_each(|earlier| end.check_flat_since(earlier))
}
