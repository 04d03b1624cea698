//! What goes wrong during a soak, and how it is put right.

use std::time::Duration;

use cache_lab::{Daemon, Link, Mesh, wait_until};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::load::Load;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    LinkDown(usize, usize),
    /// The link looks up, and carries nothing.
    LinkSilent(usize, usize),
    LinkLossy(usize, usize),
    /// Nothing reaches the origin, until the gateway has found that out and for a while after.
    UplinkSilent,
    /// Many clients of this router at once, beside others that read slowly.
    Crowd(usize),
    Frozen(usize),
    Killed(usize),
    /// While a neighbour is in the middle of a large file that it has just fetched.
    HolderKilled {
        holder: usize,
        reader: usize,
    },
    /// At the same moment it drops that file.
    HolderPurged {
        holder: usize,
        reader: usize,
    },
}

impl Fault {
    /// The others run throughout, so that a leak has time to show.
    pub fn may_kill(router: usize) -> bool {
        router.is_multiple_of(2)
    }

    /// Fault `number` of a run. The first four are those that a short run must have.
    pub fn choose(mesh: &Mesh, number: usize, random: &mut impl Rng) -> Self {
        let kind = if number < 4 { 5 + (number + 3) % 4 } else { random.random_range(0..9) };
        let suits = |link: &Link| kind != 5 || Self::may_kill(link.devices()[1].0.number());
        let link = mesh.lab.links().filter(suits).choose(random).expect("a grid has links");
        let [a, b] = link.devices().map(|(node, _)| node.number());
        // Never the gateway, without which a miss must fail.
        let router = random.random_range(2..=mesh.lab.nodes().len());
        match kind {
            0 => Self::LinkDown(a, b),
            1 => Self::LinkSilent(a, b),
            2 => Self::LinkLossy(a, b),
            3 if Self::may_kill(router) => Self::Killed(router),
            5 => Self::HolderKilled { holder: b, reader: a },
            6 => Self::HolderPurged { holder: a, reader: b },
            7 => Self::UplinkSilent,
            8 => Self::Crowd(router),
            _ => Self::Frozen(router),
        }
    }

    /// Returns once it is over.
    pub fn inflict(self, mesh: &mut Mesh, load: &Load, random: &mut impl Rng) {
        let span = Duration::from_millis(random.random_range(500..4_000));
        let endure = || std::thread::sleep(span);
        match self {
            Self::LinkDown(a, b) => {
                mesh.lab.link(a, b).down();
                endure();
                mesh.lab.link(a, b).up();
            }
            Self::LinkSilent(a, b) | Self::LinkLossy(a, b) => {
                mesh.lab.link(a, b).lose(if let Self::LinkLossy(..) = self { 20 } else { 100 });
                endure();
                mesh.lab.link(a, b).mend();
            }
            Self::UplinkSilent => load.in_outage(|| {
                let (gateway, origin) = (mesh.daemon(1), mesh.origin.addr().ip());
                let says = |daemon: &Daemon, state| daemon.status().0["uplink"]["state"] == state;
                gateway.node().nft(&format!(
                    "table ip outage {{ chain in {{ type filter hook input priority 0; ip daddr {origin} drop; }}; }}"
                ));
                wait_until("the gateway to notice", || says(gateway, "down"));
                endure();
                gateway.node().nft("delete table ip outage");
                wait_until("the mesh to recover", || mesh.daemons().all(|it| !says(it, "down")));
            }),
            Self::Crowd(router) => load.crowd(router, random),
            Self::Frozen(router) => load.sparing(router, || {
                mesh.daemon(router).freeze();
                endure();
                mesh.daemon(router).thaw();
            }),
            Self::Killed(router) => load.sparing(router, || {
                mesh.daemon(router).kill();
                endure();
                mesh.daemon_mut(router).restart();
            }),
            Self::HolderKilled { holder, reader } => load.sparing(holder, || {
                load.interrupt([holder, reader], random, |_| mesh.daemon(holder).kill());
                mesh.daemon_mut(holder).restart();
            }),
            Self::HolderPurged { holder, reader } => {
                load.interrupt([holder, reader], random, |url| {
                    mesh.node(holder).cache_user(&format!("purge {url}")).success();
                })
            }
        }
        if let Self::LinkDown(a, b) | Self::LinkSilent(a, b) | Self::LinkLossy(a, b) = self {
            mesh.lab.wait_for_link(a, b);
        }
    }
}
