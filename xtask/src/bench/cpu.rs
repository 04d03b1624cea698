//! Hits for a second of CPU time.
//!
//! On veth the receiver's work runs in the sender's call. So it must first be moved to where it can
//! be charged to the server: into threads of its own, or onto another core.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::figures::Target::AtLeast;
use super::figures::{heading, interleave, row};
use super::load::{CLIENT_CORE, SERVER_CORE};
use super::servers::{Kind, Server};
use super::{Options, cost};

/// A title, the kernel's hook, and what the client asks the daemons and memcached for. That has
/// no offers, so it gets a value that makes its answer as long as one.
const LOADS: [(&str, Kind, &str, &str); 3] = [
    ("1 KB items, two frames", Kind::Tc, "--size 1K", "--size 1K"),
    ("900-byte items, one frame", Kind::Tc, "--size 900", "--size 900"),
    ("Offers", Kind::Xdp, "--size 16K --offers", "--size 64"),
];

#[derive(Clone, Copy)]
enum Placement {
    /// The server is charged its own time and that of the threads that receive for it.
    OneCore,
    /// The server is charged all the time that its core is not idle, wake-ups included.
    CoreEach,
}

struct Contender {
    server: Server,
    args: &'static str,
    /// The server's process and threads, unless its whole core counts.
    charged: Option<Vec<u32>>,
}

impl Contender {
    fn start(kind: Kind, args: &'static str, placement: Placement) -> Result<Self> {
        let core = match placement {
            Placement::OneCore => CLIENT_CORE,
            Placement::CoreEach => SERVER_CORE,
        };
        let server = Server::start(kind, core);
        let link = server.lab.link(1, 2);
        // A burst must arrive as separate datagrams, as it would over the air.
        link.sh("ethtool --offload $DEV tx-udp-segmentation off");
        let charged = match placement {
            Placement::OneCore => {
                let [mut ours, theirs] = link.receive_in_threads();
                ours.first()
                    .context("the kernel's threads are hidden; run this outside a container")?;
                ours.iter().chain(&theirs).try_for_each(|&thread| pin(thread, core))?;
                ours.push(server.process().id());
                Some(ours)
            }
            Placement::CoreEach => {
                link.steer([SERVER_CORE, CLIENT_CORE]);
                None
            }
        };
        server.warm(args)?;
        Ok(Self { server, args, charged })
    }

    /// Thousands of hits a CPU-second.
    fn measure(&self, options: &Options) -> Result<f64> {
        // A second client keeps another core busier, but would overflow the threads' ring.
        let (clients, seconds) = (if self.charged.is_some() { 1 } else { 2 }, 2 * options.seconds);
        let args = format!("{} --burst 64 --parallel {clients} --time {seconds}", self.args);
        let load = || self.server.hit(2, &args);
        let (report, busy) = match &self.charged {
            Some(ids) => cost::of_all(ids, load)?,
            None => cost::of_core(SERVER_CORE, load)?,
        };
        Ok(report.answered()? / busy / 1e3)
    }
}

fn pin(thread: u32, core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(thread.try_into()?), &cores)?)
}

pub fn per_cpu_second(options: &Options) -> Result<()> {
    for (title, placement) in
        [("One core", Placement::OneCore), ("A core each", Placement::CoreEach)]
    {
        let title = format!("{title}: thousands a CPU-second");
        heading(&[&title, "Kernel", "Socket datapath", "Lead", "memcached", "Lead", "Target"]);
        for (load, hook, ours, memcached) in LOADS {
            let start = |kind, args| Contender::start(kind, args, placement);
            let all = [
                start(hook, ours)?,
                start(Kind::Socket, ours)?,
                start(Kind::Memcached, memcached)?,
            ];
            let [[kernel], [socket], [memcached]] =
                interleave(options.rounds, &all, |contender| Ok([contender.measure(options)?]))?;
            let leads = [kernel.over(&socket), kernel.over(&memcached)];
            let verdict = AtLeast(4.0).judge(&leads[0].combine(&leads[1], f64::min));
            row(load, &[&kernel, &socket, &leads[0], &memcached, &leads[1], &verdict]);
        }
    }
    Ok(())
}
