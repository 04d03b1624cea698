//! What residents and operators wait for: the portal's pages, and `status --mesh`.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_lab::{Mesh, Request, Topology};

use super::Options;
use super::figures::Target::AtMost;
use super::figures::{Samples, heading, interleave, row};
use super::memory::{bound, peak_with_maps};

const FILES: usize = 10_000;
const GRID: (usize, usize) = (8, 6);
/// After this, the portal and `status --mesh` ask the mesh again.
const FORGOTTEN: Duration = Duration::from_secs(6);

pub fn run(options: &Options) -> Result<()> {
    heading(&["Measure", "Result", "Target"]);
    pages(options)?;
    whole_mesh(options)
}

/// The phone is at router 4, two hops from the portal at 2. The folder is at the gateway, 1.
fn pages(options: &Options) -> Result<()> {
    let lab = Topology::chain(4).build();
    let names = format!("seq -f 'files/A book about the weather, part %05g.pdf' {FILES}");
    lab.node(1).sh(&format!("mkdir files; {names} | xargs -d '\\n' touch"));
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let own = ["--serve library.mesh=files", "--portal 0.0.0.0:80", "", ""][node.number() - 1];
        Some(node.daemon(&format!("{} {own} --memory 8M", role(node))))
    });
    mesh.wait_for_neighbours();
    mesh.lab.links().for_each(|link| link.shape("1mbit"));
    let open = |path: &str, wanted: &str| {
        let (portal, began) = (SocketAddr::new(mesh.node(2).addr(), 80), Instant::now());
        let page = Request::new(mesh.node(4), portal, path).send()?;
        ensure!(page.text().contains(wanted), "{path} lacks {wanted}: {page:?}");
        Ok([began.elapsed().as_secs_f64(), page.body.len() as f64 / 1e3])
    };
    let [figures] = interleave(options.slow_rounds(), &[()], |()| {
        sleep(FORGOTTEN);
        let [seconds, size] = open("/", "library.mesh")?;
        let [listing, _] = open("/http/library.mesh/", "part 00001")?;
        Ok([size, seconds, listing, open("/search?q=09999", "part 09999")?[0]])
    })?;
    let [size, seconds, listing, search] = &figures;
    row("Front page, KB", &[size, &AtMost(30.0).judge(size)]);
    row("Front page, s", &[seconds, &AtMost(1.0).judge(seconds)]);
    row(format!("First page of {FILES} files, s"), &[listing, &""]);
    row("A search among them, s", &[search, &""]);
    let peaks = mesh.daemons().map(|daemon| peak_with_maps(daemon)).collect::<Result<Vec<_>>>()?;
    let peak = Samples::from_iter([peaks.into_iter().fold(0.0, f64::max)]);
    row("Highest peak, MB", &[&peak, &bound(8).judge(&peak)]);
    Ok(())
}

fn whole_mesh(options: &Options) -> Result<()> {
    let (mesh, routers) =
        (Mesh::start(Topology::grid(GRID.0, GRID.1).build(), "--memory 8M"), GRID.0 * GRID.1);
    let [[seconds]] = interleave(options.slow_rounds(), &[()], |()| {
        sleep(FORGOTTEN);
        let began = Instant::now();
        let text = mesh.node(routers).cache_user("status --mesh --json").success();
        let (seconds, view) = (began.elapsed().as_secs_f64(), text.parse::<serde_json::Value>()?);
        let listed = view["routers"].as_array().into_iter().flatten();
        let answered =
            listed.filter(|it| it["version"].is_string() && it["reachable"] == true).count();
        ensure!(answered == routers, "only {answered} of {routers} routers answered");
        Ok([seconds])
    })?;
    row(
        format!("`status --mesh` for {routers} routers, s"),
        &[&seconds, &AtMost(2.0).judge(&seconds)],
    );
    Ok(())
}
