//! What a pin that is being fetched costs a user's download on the same link, and what many small
//! pins cost the flash and the memory.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_lab::{Mesh, Program, Reply, StaticFile, Topology, content, wait_until};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{heading, interleave, row};

/// A link's rate, and the bytes that take it about six seconds.
const LINKS: [(&str, u64); 3] =
    [("2mbit", 1_500_000), ("10mbit", 7_500_000), ("40mbit", 30_000_000)];

/// How many files are pinned, by how many commands, and the origin's milliseconds for each.
const LISTS: [(usize, usize, u64); 4] =
    [(1000, 1, 0), (4000, 1, 0), (1000, 1, 20), (1000, 1000, 0)];

pub fn run(options: &Options) -> Result<()> {
    wear(options)?;
    beside_a_download(options)
}

fn wear(options: &Options) -> Result<()> {
    heading(&[
        "Pinning files of 1.5 KB",
        "Written, MB",
        "Target",
        "Peak memory, MB",
        "Target",
        "Seconds",
    ]);
    let figures = interleave(options.slow_rounds(), &LISTS, |&list| pin_many(list))?;
    for ((files, commands, delay), [written, peak, seconds]) in LISTS.iter().zip(&figures) {
        // Each command has its own sync, which writes a dozen blocks of the file system's.
        let each = if *commands == 1 { 0.012 } else { 0.064 };
        let (wear, memory) = (AtMost((*files as f64 * each).round()), AtMost(20.0));
        let name = match (commands, delay) {
            (1, 0) => format!("{files}"),
            (1, _) => format!("{files}, from an origin that takes {delay} ms"),
            _ => format!("{files}, with a command for each"),
        };
        row(name, &[written, &wear.judge(written), peak, &memory.judge(peak), seconds]);
    }
    Ok(())
}

/// Returns the MB written, the peak of resident memory, and the seconds.
fn pin_many((files, commands, delay): (usize, usize, u64)) -> Result<[f64; 3]> {
    let args = "--memory 8M --store store --pin-duty 100 --pin-rate 0";
    let mesh = Mesh::start(Topology::chain(1).build(), args);
    let publish = |number| {
        let path = format!("/tiles/{number}.pbf");
        let reply = Reply::fresh(content(&path, 1500), 3600);
        mesh.origin.handle(&path, move |_| {
            std::thread::sleep(Duration::from_millis(delay));
            reply.clone()
        });
        mesh.origin.url(&path)
    };
    let (urls, start) = (Vec::from_iter((0..files).map(publish)), Instant::now());
    for urls in urls.chunks(files / commands) {
        let mut command = Program::under_test().command("pin");
        mesh.node(1).run(command.args(urls)).success();
    }
    let (daemon, seconds) = (mesh.daemon(1), start.elapsed().as_secs_f64());
    ensure!(daemon.written() > 0, "the lab's folder is not on a disk: set TMPDIR");
    Ok([daemon.written() as f64 / 1e6, daemon.peak_resident() as f64 / f64::from(1 << 20), seconds])
}

fn beside_a_download(options: &Options) -> Result<()> {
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
