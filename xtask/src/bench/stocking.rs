//! What a pin that is being fetched costs a user's download on the same link.

use std::time::Instant;

use anyhow::{Result, ensure};
use cache_lab::{Mesh, Program, StaticFile, Topology, wait_until};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};

/// A link's rate, and the bytes that take it about six seconds.
const LINKS: [(&str, u64); 3] =
    [("2mbit", 1_500_000), ("10mbit", 7_500_000), ("40mbit", 30_000_000)];

pub fn run(options: &Options) -> Result<()> {
    heading(&["Link", "Alone, s", "Beside a pin, s", "Per cent slower", "Target", "The pin, KB/s"]);
    for (rate, len) in LINKS {
        let [[alone, _], [beside, pinned]] =
            interleave(options.slow_rounds(), &[false, true], |&pin| download(rate, len, pin))?;
        let slower = beside.combine(&alone, |beside, alone| 100.0 * (beside / alone - 1.0));
        row(rate, &[&alone, &beside, &slower, &AtMost(20.0).judge(&slower), &pinned]);
    }
    Ok(())
}

/// The user is on router 2, and the pin on router 3, which cannot see that user. Returns the user's
/// seconds, and the KB a second that the pin got meanwhile.
fn download(rate: &str, len: u64, with_pin: bool) -> Result<[f64; 2]> {
    let mesh = Mesh::start_with_uplink(Topology::chain(3).build(), "--memory 128M");
    mesh.lab.links().for_each(|link| link.shape(rate));
    let wanted = mesh.origin.host("/wanted", StaticFile::new(len)).item();
    let pinned = mesh.origin.host("/pinned", StaticFile::new(64_000_000));
    let pieces = || mesh.daemon(3).status().pieces();
    let _command = with_pin.then(|| {
        let command = format!("pin {}", pinned.url);
        let process = mesh.node(3).spawn(&mut Program::under_test().command(&command));
        wait_until("the pin's first piece", || pieces() > 0);
        process
    });
    let (before, start) = (pieces(), Instant::now());
    mesh.fetch(2, &wanted);
    let seconds = start.elapsed().as_secs_f64();
    ensure!(pinned.sent() < pinned.size(), "the pin was whole before the download ended");
    Ok([seconds, (pieces() - before) as f64 * 32.768 / seconds])
}
