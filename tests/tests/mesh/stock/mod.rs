//! Pins, spread files, `where` and `purge --mesh`. Router 1 is the gateway.

mod apt;
mod disk;
mod formats;
mod indexes;
mod limits;
mod pins;
mod purge;
mod showing;
mod spelling;
mod spread;
mod stick;

use cache_lab::{Daemon, HostedFile, Lab, Mesh, Node, StaticFile};
use serde_json::Value;

const MB: u64 = 1_000_000;

/// Stocking that yields to nobody.
const HASTY: &str = "--pin-duty 100 --pin-rate 0";

/// Daemons with `args`, of which router 1 signs and those that `trusts` picks trust its key.
fn signed_mesh(lab: Lab, args: &str, trusts: impl Fn(usize) -> bool) -> Mesh {
    let key = lab.node(1).cache_user("keygen key").success();
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let keys = match node.number() {
            1 => "--sign key".to_owned(),
            number if trusts(number) => format!("--trust {key}"),
            _ => String::new(),
        };
        Some(node.daemon(&format!("{} {keys} {HASTY} {args}", role(node))))
    });
    mesh.wait_for_neighbours();
    mesh
}

/// A file that is expired as soon as it has arrived.
fn expired(mesh: &Mesh, path: &str, len: u64) -> HostedFile {
    mesh.origin.host(path, StaticFile::new(len).fresh_for(0))
}

#[track_caller]
fn json(node: &Node, command: &str) -> Value {
    serde_json::from_str(&node.cache_user(&format!("{command} --json")).success()).unwrap()
}

/// The state of the router's first pin.
#[track_caller]
fn first_pin(node: &Node) -> Value {
    json(node, "pins")["pins"][0].clone()
}

/// Asserts that `command` fails with all these `words`.
#[track_caller]
fn assert_fails(node: &Node, command: &str, words: &[&str]) {
    let finished = node.cache_user(command);
    let has_words = words.iter().all(|word| finished.stderr.contains(word));
    assert!(!finished.status.success() && has_words, "{command}: {finished:?}");
}

fn sha256(node: &Node, bytes: &[u8]) -> String {
    node.write("hashed", bytes);
    node.sh("sha256sum hashed")[..64].to_owned()
}

/// Has more pass through the router than a store of `--memory 8M` holds.
fn flush(mesh: &Mesh, daemon: &Daemon) {
    daemon.fetch(&mesh.origin.host("/passing", StaticFile::new(3 * MB)).item());
    for number in 0..36 {
        let item = mesh.publish(&format!("/passing/{number}"), 200_000, 600);
        (0..2).for_each(|_| _ = daemon.fetch(&item));
    }
}
