//! `cargo xtask demo`: Zhao and Cao's five-node testbed, with real daemons at their defaults. Then
//! a grid of small routers, and an image that fits in none of them.

use std::time::Instant;

use anyhow::Result;
use cache_lab::{Item, Mesh, StaticFile, Topology};

use crate::install;
use crate::process::enter_lab;

const RATE: &str = "20mbit";
const IMAGE: u64 = 5_000_000;
const MEMORY: &str = "4M";

pub fn run() -> Result<()> {
    install::packages(install::LAB)?;
    enter_lab()?;
    small_files();
    large_image();
    println!("\nEvery byte was checked. \"kernel\" is that router's eBPF program.");
    Ok(())
}

fn small_files() {
    println!(
        "Five routers in network namespaces, on {RATE} links:

    web - N1 - N2 - N3 - N4
       gateway       `-- N5
"
    );
    let lab = Topology::testbed().build();
    lab.links().for_each(|link| link.shape(RATE));
    let mesh = Mesh::start(lab, "");
    let publish = |name, len| mesh.publish(name, len, 3600);
    let early = [publish("/tile.png", 2_000), publish("/firmware.bin", 2_000_000)];
    let late = [publish("/index.json", 6_000), publish("/package.ipk", 500_000)];

    println!(
        "     {:<14} {:>9}  {:<20} {:>4} {:>10}",
        "file", "bytes", "answered by", "hops", "time"
    );
    println!("N4 asks first, and the routers on the way may keep a copy.");
    early.iter().chain(&late).for_each(|item| show(&mesh, 4, item));
    println!("N5 asks for two of them.");
    early.iter().for_each(|item| show(&mesh, 5, item));
    println!("N5 asks again.");
    early.iter().for_each(|item| show(&mesh, 5, item));
    println!("The gateway is cut off, and N5 asks for the other two.");
    mesh.lab.link(1, 2).down();
    late.iter().for_each(|item| show(&mesh, 5, item));
}

fn large_image() {
    println!(
        "
Nine routers with --memory {MEMORY} each, and an image that fits in none of them:

    web - N1 - N2 - N3
          |    |    |
          N4 - N5 - N6
          |    |    |
          N7 - N8 - N9
"
    );
    let mesh = Mesh::start_with_uplink(Topology::grid(3, 3).build(), &format!("--memory {MEMORY}"));
    mesh.wait_for_neighbours();
    let image = mesh.origin.host("/sysupgrade.bin", StaticFile::new(IMAGE)).item();
    let fetchers = [2, 4, 5, 6, 8];
    println!("Five of them fetch it.");
    fetchers.iter().for_each(|&router| show(&mesh, router, &image));

    println!("Each router keeps a part, in pieces of 32 KiB.");
    let all = IMAGE.div_ceil(32 << 10);
    for daemon in mesh.daemons() {
        let (router, held) = (daemon.node().number(), daemon.status().pieces());
        println!(
            "  N{router} {held:>3} of {all}  {}",
            "#".repeat((held * 40).div_ceil(all) as usize)
        );
    }
    let bytes = mesh.uplink().bytes();
    let copies = bytes as f64 / IMAGE as f64;
    println!(
        "The uplink carried {bytes} bytes: {copies:.2} copies for {} downloads.",
        fetchers.len()
    );

    println!("The uplink is cut, and N9 asks for the first time.");
    mesh.uplink().down();
    show(&mesh, 9, &image);
}

fn show(mesh: &Mesh, router: usize, item: &Item) {
    let start = Instant::now();
    let response = mesh.daemon(router).get(&item.url);
    let milliseconds = start.elapsed().as_secs_f64() * 1e3;
    let answerer = item.check(&response);
    let who = match mesh.lab.nodes().iter().find(|node| answerer.is(node)) {
        Some(node) => format!("N{} ({})", node.number(), answerer.detail),
        None => answerer.detail,
    };
    let name = item.url.rsplit('/').next().unwrap_or_default();
    let (len, hops) = (item.body.len(), answerer.hops.unwrap_or(0));
    println!("  N{router} {name:<14} {len:>9}  {who:<20} {hops:>4} {milliseconds:>7.1} ms");
}
