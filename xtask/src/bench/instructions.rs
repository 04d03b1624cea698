//! The instructions that a MIPS router runs for each byte that it relays, receives or rebuilds.

use anyhow::{Result, ensure};
use cache_lab::{Guest, Mesh, StaticFile, Topology, content};

use super::figures::Target::AtMost;
use super::figures::{Samples, heading, row};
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
        print(name, measure(signed)?);
    }
    let [received, rebuilt] = rebuild()?;
    print("Received for a client", received);
    print("Rebuilt for a client", rebuilt);
    let ratio = Samples::from_iter([rebuilt.iter().sum::<f64>() / received.iter().sum::<f64>()]);
    row("… over received", &[&"", &"", &format!("{ratio} ({})", AtMost(1.5).judge(&ratio))]);
    Ok(())
}

fn print(name: &str, [daemon, kernel]: [f64; 2]) {
    let [daemon, kernel, both] = [daemon, kernel, daemon + kernel].map(|it| format!("{it:.1}"));
    row(name, &[&daemon, &kernel, &both]);
}

fn during(guest: &Guest, len: u64, work: impl FnOnce()) -> [f64; 2] {
    let before = guest.instructions();
    work();
    let after = guest.instructions();
    [0, 1].map(|part| (after[part] - before[part]) as f64 / len as f64)
}

/// The guest gets one file from its neighbour, and rebuilds another from a third that is there.
fn rebuild() -> Result<[[f64; 2]; 2]> {
    const PART: u64 = LEN / 2;
    let lab = Topology::graph(3, &[(1, 3), (3, 2)]).build();
    let (guest, role) = (Guest::boot_counting(&lab, 2, &MIPS.dir()), Mesh::roles(&lab));
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let args = format!("{} {ARGS}", role(node));
        Some(if node.number() == 2 { guest.daemon(&args) } else { node.daemon(&args) })
    });
    let [plain, seed, shifted] =
        [("plain", 0), ("shared", 0), ("shared", 1_000)].map(|(name, header)| {
            let bytes = [content("header", header), content(name, PART as usize)].concat();
            mesh.origin.host(&format!("/{name}{header}"), StaticFile::of(&bytes)).item()
        });
    [&plain, &seed].into_iter().for_each(|item| _ = mesh.fetch(3, item));
    let counts = [plain, shifted].map(|item| during(&guest, PART, || _ = mesh.fetch(2, &item)));
    let rebuilt = mesh.daemon(2).status().number("saved", "rebuilt_bytes");
    ensure!(rebuilt > PART * 9 / 10, "the guest rebuilt only {rebuilt} bytes");
    Ok(counts)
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
    let counts = during(&guest, LEN, || _ = mesh.fetch(3, &file));
    ensure!(
        signed.is_none() || mesh.daemon(2).status().pieces() == LEN >> 15,
        "the guest did not keep it all"
    );
    Ok(counts)
}
