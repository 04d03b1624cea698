//! The instructions that a MIPS router runs for each byte that it relays and keeps.

use anyhow::{Result, ensure};
use cache_lab::{Guest, Mesh, StaticFile, Topology};

use super::figures::{heading, row};
use crate::vm::router::MIPS;

/// It fits the guest's store.
const LEN: u64 = 12 << 20;

/// The guest is slow, and must keep every segment.
const ARGS: &str = "--set retry.first=5s --set retry.floor=5s --set retry.patience=60s \
    --set cache-list.always=true --set cache-list.spacing=1 --memory 24M";

pub fn run() -> Result<()> {
    heading(&["Instructions for each byte", "In the daemon", "In the kernel", "Together"]);
    for (name, signed) in [
        ("Routed, with no daemon", None),
        ("Relayed and kept", Some(false)),
        ("… with signatures", Some(true)),
    ] {
        let [daemon, kernel] = measure(signed)?;
        row(
            name,
            &[&format!("{daemon:.1}"), &format!("{kernel:.1}"), &format!("{:.1}", daemon + kernel)],
        );
    }
    Ok(())
}

/// The guest is the middle one of three routers.
fn measure(signed: Option<bool>) -> Result<[f64; 2]> {
    let lab = Topology::chain(3).build();
    let guest = Guest::boot_counting(&lab, 2, &MIPS.dir());
    let (key, role) = (lab.node(1).cache_user("keygen key").success(), Mesh::roles(&lab));
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let keys = if node.number() == 1 { "--sign key".into() } else { format!("--trust {key}") };
        let args =
            format!("{} {ARGS} {}", role(node), if signed == Some(true) { &keys } else { "" });
        if node.number() == 2 {
            signed.map(|_| guest.daemon(&args))
        } else {
            Some(node.daemon(&args))
        }
    });
    let file = mesh.origin.host("/image", StaticFile::new(LEN)).item();
    let before = guest.instructions();
    mesh.fetch(3, &file);
    let after = guest.instructions();
    ensure!(
        signed.is_none() || mesh.daemon(2).status().pieces() == LEN >> 15,
        "the guest did not keep it all"
    );
    Ok([0, 1].map(|part| (after[part] - before[part]) as f64 / LEN as f64))
}
