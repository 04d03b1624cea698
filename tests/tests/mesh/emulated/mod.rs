//! The packaged daemon on another CPU and its own kernel, as a relay between this machine's routers.
//! `cargo xtask vm --arch mips` builds the guest, and names it in `CACHE_GUEST`.

mod files;
mod memory;
mod outcomes;

use cache_lab::{Daemon, Guest, Lab, Mesh, Node};

/// An emulated CPU on a busy machine answers late.
const PATIENT: &str = "--set retry.first=2s --set retry.floor=2s --set retry.patience=30s";

/// Router 1 is the gateway. Routers with no `args` run no daemon.
fn start(lab: Lab, guest: &Guest, args: impl Fn(usize) -> Option<String>) -> Mesh {
    let role = Mesh::roles(&lab);
    Mesh::start_each_with_uplink(lab, |node| {
        args(node.number()).map(|args| daemon(node, guest, &format!("{} {args}", role(node))))
    })
}

fn daemon(node: &Node, guest: &Guest, args: &str) -> Daemon {
    let args = format!("{PATIENT} {args}");
    if node.number() == guest.node().number() { guest.daemon(&args) } else { node.daemon(&args) }
}

/// Kills a router's daemon, and starts one with `args`.
fn restart(mesh: &mut Mesh, guest: &Guest, router: usize, args: &str) {
    let node = mesh.node(router).clone();
    mesh.daemon(router).kill();
    let args = format!("{} {args}", Mesh::roles(&mesh.lab)(&node));
    *mesh.daemon_mut(router) = daemon(&node, guest, &args);
}
